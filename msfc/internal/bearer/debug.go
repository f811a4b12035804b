package bearer

import (
	"context"
	"log/slog"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
)

// logCall logs the outcome of a call to a network, at the level debug.
func (s *Service) logCall(call delivery.Call, err error) {
	if !s.log.Enabled(context.Background(), slog.LevelDebug) {
		return
	}
	result := "done"
	if err != nil {
		result = err.Error()
	}
	s.log.Debug("call to a network", "target", call.Target.Name, "operation", call.Operation,
		"tmgi", call.Bearer.TMGI, "flow", call.Bearer.Flow, "result", result)
}
