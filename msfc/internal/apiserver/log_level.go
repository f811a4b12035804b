package apiserver

import (
	"context"
	"net/http"
	"strings"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
)

func (s *server) getLogLevel(r *request) (daemon.LevelStatus, error) {
	return s.LogLevel.Status(), r.validate()
}

func (s *server) setLogLevel(r *request) (daemon.LevelStatus, error) {
	change := daemon.LevelChange{
		Level: queryParam(r, "level", daemon.ParseLevel, 0),
		For:   queryParam(r, "for", daemon.ParseLevelDuration, 0),
	}
	if err := r.validate(); err != nil {
		return daemon.LevelStatus{}, err
	}
	if strings.TrimSpace(r.query.Get("level")) == "" {
		return daemon.LevelStatus{}, newHTTPError(http.StatusBadRequest, "level: is missing")
	}
	err := s.runChange(r, nil, change.String(), api.Event{}, func(context.Context, *api.Event) error {
		s.LogLevel.Set(change)
		return nil
	})
	return s.LogLevel.Status(), err
}
