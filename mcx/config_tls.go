package mcx

import (
	"slices"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
)

// checkSIPCertificate warns if the certificate does not suit the hops that have tls://. It needs the users.
func (c *Config) checkSIPCertificate(tlsKey config.Node) {
	isTLS := func(hop sipnode.Hop) bool { return hop.Transport == sipnode.TLS }
	if slices.ContainsFunc(c.sip.Listen, isTLS) {
		config.CheckTLSUse(tlsKey, config.TLSServer)
	}

	hasTLSContact := func(user server.User) bool { return isTLS(user.Next) }
	dialsUser := c.server != nil && slices.ContainsFunc(c.server.Users, hasTLSContact)
	if isTLS(c.proxy) || dialsUser {
		config.CheckTLSUse(tlsKey, config.TLSClient)
	}
}
