package client

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/mcx/mikey"
	"github.com/msf-gateway/msf/test/check"
)

// Our server sets neither time of TS 33.180 E.6.4 and E.6.10, so this test makes the deliveries itself.
func TestAKeyCountsFromItsActivationToItsExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old := mikey.NewKey(mikey.MSCCK)
		next := mikey.NewKey(mikey.MSCCK)
		c := &Client{options: Options{Log: check.Log(t)}}
		b := &bearer{}
		b.previous = mikey.Delivery{Key: old}
		b.key = mikey.Delivery{Key: next, Activation: time.Now().Add(time.Minute), Expiry: time.Now().Add(time.Hour)}
		isObeyed := func(key *mikey.Key) bool {
			packet := check.Must(key.Protect([]byte("\x81\xcc\x00\x02\x0a\x0b\x0c\x0dMCMC")))
			return c.unprotect(b, packet) != nil
		}

		check.Equal(t, "the old key before the activation", isObeyed(old), true)
		time.Sleep(time.Minute)
		check.Equal(t, "the old key after it", isObeyed(old), false)
		check.Equal(t, "the new key", isObeyed(next), true)
		time.Sleep(59 * time.Minute)
		check.Equal(t, "the new key at its expiry", isObeyed(next), false)
	})
}
