package mcxtest

import (
	"time"

	"github.com/msf-gateway/msf/mcx/mikey"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/kms"
)

// NewIdentity returns an identity with key material for the next two days.
func NewIdentity(issuer *kms.Server, uri string) *mikey.Identity {
	now := time.Now()
	keySets := issuer.Keys(uri, now, now.Add(48*time.Hour))
	return check.Must(mikey.NewIdentity(uri, issuer.Certificate(), keySets))
}
