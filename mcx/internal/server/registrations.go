package server

import (
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/uri"
)

// registration is what the SIP core has said of a client.
type registration struct{}

// handleRegister takes a third-party REGISTER.
func (s *Server) handleRegister(in sipnode.Incoming) *sipnode.Refusal {
	return s.register(uri.Key(in.Registered), in.Deregister)
}
