package client_test

import (
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/client"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/mikey"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/kms"
)

// keyed is a client with key material, and its server's.
type keyed struct {
	*rig
	kms    *kms.Server
	server *mikey.Identity
}

func runKeyed(t *testing.T, required bool, test func(k keyed)) {
	issuer := kms.New("kms.example")
	run(t, func(o *client.Options) {
		o.Keys = client.Keys{Identity: mcxtest.Enrol(issuer, ann), Server: identity, Required: required}
	}, func(r *rig) { test(keyed{r, issuer, mcxtest.Enrol(issuer, identity)}) })
}

// wrap lets a moment pass, so that its messages have an order.
func (k keyed) wrap(key *mikey.Key) []byte {
	time.Sleep(time.Millisecond)
	return check.Must(k.server.Wrap(key, ann, time.Now()))
}

func withKey(message []byte) *body.Body {
	b := announcement(1, 1)
	b.SDP.Lines[1].MIKEY = message
	return b
}

func download(message []byte, explicit bool, groups ...string) *body.Body {
	return &body.Body{Usage: []usage.Info{{KeyDownload: &usage.KeyDownload{Explicit: explicit, Groups: groups}}}, MIKEY: message, User: ann}
}

func protected(key *mikey.Key, m *subchannel.Control) []byte {
	return check.Must(key.Protect(check.Must(m.Marshal())))
}

func (r *rig) refuses(what string, b *body.Body) {
	r.Helper()
	check.Equal(r, what, r.Handle(incoming(b)), &sipnode.Refusal{Status: 488, Why: "136 authentication of the MIKEY-SAKE I_MESSAGE failed"})
}

func TestAKeyThatIsNotToBeTrustedGets488(t *testing.T) {
	runKeyed(t, true, func(k keyed) {
		key := mikey.NewKey(mikey.MSCCK)
		now := time.Now()
		changed := k.wrap(key)
		changed[len(changed)-100] ^= 1
		cases := map[string][]byte{
			"another initiator":         check.Must(mcxtest.Enrol(k.kms, "sip:eve@mc.example").Wrap(key, ann, now)),
			"its name from another KMS": check.Must(mcxtest.Enrol(kms.New("kms.example"), identity).Wrap(key, ann, now)),
			"another responder":         check.Must(k.server.Wrap(key, "sip:bob@mc.example", now)),
			"a changed signature":       changed,
			"a time in the future":      check.Must(k.server.Wrap(key, ann, now.Add(6*time.Minute))),
			"a key of another purpose":  k.wrap(mikey.NewKey(mikey.MuSiK)),
			"a key that is revoked":     check.Must(k.server.Revoke(key, ann, now)),
			"no I_MESSAGE":              []byte("noise"),
			"no key":                    nil,
		}
		for what, message := range cases {
			k.refuses(what, withKey(message))
		}
		old := k.wrap(key)
		time.Sleep(6 * time.Minute)
		k.refuses("a time in the past", withKey(old))
		k.joined()
		k.reported()
		check.Equal(k, "refusals", k.KeyState().Refused, len(cases)+1)

		k.take(withKey(k.wrap(key)))
		k.reported("listening 1 general")
	})
}

func TestAClientWithoutKeyMaterialRefusesAKey(t *testing.T) {
	run(t, nil, func(r *rig) {
		server := mcxtest.Enrol(kms.New("kms.example"), identity)
		r.refuses("the answer", withKey(check.Must(server.Wrap(mikey.NewKey(mikey.MSCCK), ann, time.Now()))))
		r.joined()
	})
}

func TestOnlyProtectedControlIsObeyed(t *testing.T) {
	runKeyed(t, true, func(k keyed) {
		key := mikey.NewKey(mikey.MSCCK)
		unmap := &subchannel.Control{Unmap: true, Group: "sip:fire@mc.example"}
		k.take(withKey(k.wrap(key)))
		genuine := protected(key, mapping(1, "fire", 5004))
		changed := slices.Clone(genuine)
		changed[20] ^= 1
		k.maps(1, "fire", 5004)
		k.air(1, gpms, protected(mikey.NewKey(mikey.MSCCK), mapping(1, "fire", 5004)))
		k.air(1, gpms, changed)
		k.joined("1:5000")

		k.air(1, gpms, genuine)
		k.unmaps("fire", 5004)
		k.joined("1:5000", "1:5004")
		k.air(1, 5004, protected(key, unmap))
		k.joined("1:5000")

		// An announcement of the same key does not make an old Map new.
		k.take(withKey(k.wrap(key)))
		k.air(1, gpms, genuine)
		k.joined("1:5000")
		state := k.KeyState()
		check.Equal(k, "opened and dropped", []int{state.Opened, state.Dropped}, []int{2, 5})
	})
}

func TestANewMSCCKEndsTheOldOne(t *testing.T) {
	runKeyed(t, true, func(k keyed) {
		old := mikey.NewKey(mikey.MSCCK)
		next := mikey.NewKey(mikey.MSCCK)
		first := withKey(k.wrap(old))
		k.take(first)
		k.take(withKey(k.wrap(next)))
		k.refuses("a replay of the first announcement", first)
		k.air(1, gpms, protected(old, mapping(1, "fire", 5004)))
		k.joined("1:5000")
		check.Equal(k, "a twin for those who lack the new key is not counted", k.KeyState().Dropped, 0)

		update := announcement(1, 1, 2)
		update.SDP = nil
		k.take(update)
		k.air(1, gpms, protected(next, mapping(1, "fire", 5004)))
		k.joined("1:5000", "1:5004")
	})
}

func TestABearerWithoutAKeyCannotSpeakForOneWithAKey(t *testing.T) {
	runKeyed(t, false, func(k keyed) {
		k.take(withKey(k.wrap(mikey.NewKey(mikey.MSCCK))))
		k.take(announcement(2, 1))
		k.air(2, gpms, check.Must(mapping(1, "fire", 5004).Marshal()))
		k.maps(2, "police", 5006)
		k.joined("1:5000", "2:5000", "2:5006")
	})
}

func TestMuSiKsAreDownloadedReplacedAndRemoved(t *testing.T) {
	runKeyed(t, true, func(k keyed) {
		all := mikey.NewKey(mikey.MuSiK)
		own := mikey.NewKey(mikey.MuSiK)
		next := mikey.NewKey(mikey.MuSiK)
		holds := func(ofFire, ofPolice *mikey.Key) {
			k.Helper()
			check.Equal(k, "the keys", k.KeyState().MuSiKs, map[string]string{"fire": ofFire.String(), "police": ofPolice.String()})
		}
		k.take(download(k.wrap(all), false))
		holds(all, all)
		first := download(k.wrap(own), true, "sip:fire@mc.example", "sip:other@mc.example")
		k.take(first)
		holds(own, all)
		second := download(k.wrap(next), true, "sip:fire@mc.example")
		k.take(second)
		k.refuses("a replay after a new key", first)
		holds(next, all)

		time.Sleep(time.Second)
		k.take(download(check.Must(k.server.Revoke(next, ann, time.Now())), true, "sip:fire@mc.example"))
		k.refuses("a replay after a removal", second)
		k.refuses("an MSCCK", download(k.wrap(mikey.NewKey(mikey.MSCCK)), false))
		check.Equal(k, "a key without its element", k.Handle(incoming(&body.Body{MIKEY: k.wrap(own), User: ann})).Status, 400)
		check.Equal(k, "an element without its key", k.Handle(incoming(download(nil, false))).Status, 400)
		holds(all, all)
	})
}
