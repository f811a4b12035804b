package apiserver

import (
	"context"
	"net/http"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/internal/trace"
)

// Traces is what the API needs to trace the signalling.
type Traces struct {
	Tracer *trace.Tracer
	// FindPeer returns the name by which the taps know a peer, a target or a user plane, or says why there is none.
	FindPeer func(name string) (string, error)
}

// trace needs no term, since a standby has Diameter connections too.
func (s *server) trace(w http.ResponseWriter, r *request) error {
	name := queryParam(r, "peer", config.Text, "")
	d := download{action: "trace", subject: "all signalling", duration: r.captureDuration()}
	if err := r.validate(); err != nil {
		return err
	}

	var peer string
	if name != "" {
		var err error
		peer, err = s.Traces.FindPeer(name)
		if err != nil {
			return newHTTPError(http.StatusNotFound, err.Error())
		}
		d.subject = "the signalling with " + peer
		d.event.Peer = peer
	}
	d.start = func(_ context.Context, _ *api.Event, file *pcapng.File) (recordFunc, error) {
		session := s.Traces.Tracer.Start(peer, file)
		return func(ctx context.Context) pcapng.Ending {
			session.Run(ctx)
			return pcapng.Ending{}
		}, nil
	}
	return s.serveDownload(w, r, nil, d)
}
