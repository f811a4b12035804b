package mikey

import (
	"encoding/hex"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

// The layouts are those of TS 33.180 tables 8.5.4.1-1 and E.6.1-1.
func TestKeyParametersAsWritten(t *testing.T) {
	p := newPair(someTime())
	const notRevoked, noTimes, noText, noGroups = "00000001", "00000000000000000000", "0000", "000100"
	contents := map[Purpose]string{
		MSCCK: "05" + notRevoked + noTimes + noText,
		MuSiK: "06" + notRevoked + noTimes + noText + noGroups,
	}
	for purpose, want := range contents {
		key := NewKey(purpose)
		wrapped := check.Must(p.server.Wrap(key, alice, p.now))
		payload := check.Must(parse(wrapped)).parameters
		content := check.Must(key.openParameters(payload))
		check.Equal(t, "content", hex.EncodeToString(content), want)
		check.Equal(t, "time, payload ID and sequence number", payload[1:11], unhex("006b49d200"+"00000000"+"00"))
		check.Equal(t, "DPPK-ID", hex.EncodeToString(payload[28:32]), key.ID().String())
	}
}

func TestKeyParametersAsRead(t *testing.T) {
	p := newPair(someTime())
	key := NewKey(MSCCK)
	// The key is not revoked, has been shared with a security gateway, and is named "city" (TS 33.180 E.6).
	const content = "05" + "00000003" + "006b49d23c" + "006b49e010" + "0004" + "63697479"
	forms := map[string]string{"the content": content, "the whole element": "780015" + content}
	for name, form := range forms {
		wrapped := p.signed(key, func(m *message) { m.parameters = key.sealPayload(unhex(form), p.now) })
		d := check.Must(p.client.Unwrap(wrapped, psi, p.now))
		check.Equal(t, name+": revoked", d.Revoked, false)
		check.Equal(t, name+": activation", d.Activation, time.Unix(1800000060, 0))
		check.Equal(t, name+": expiry", d.Expiry, time.Unix(1800003600, 0))
	}
}
