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

// keyedRig is a client with key material, and its server's.
type keyedRig struct {
	*rig
	kms    *kms.Server
	server *mikey.Identity
}

func runKeyed(t *testing.T, required bool, test func(k keyedRig)) {
	issuer := kms.New("kms.example")
	addKeys := func(o *client.Options) {
		o.Keys = client.Keys{Identity: mcxtest.NewIdentity(issuer, ann), Server: identity, Required: required}
	}
	run(t, addKeys, func(r *rig) {
		test(keyedRig{rig: r, kms: issuer, server: mcxtest.NewIdentity(issuer, identity)})
	})
}

// wrap returns the server's I_MESSAGE for Ann. It lets a moment pass, so that its messages have an order.
func (k keyedRig) wrap(key *mikey.Key) []byte {
	time.Sleep(time.Millisecond)
	return check.Must(k.server.Wrap(key, ann, time.Now()))
}

func withKey(message []byte) *body.Body {
	b := announcement(1, 1)
	b.SDP.Lines[1].MIKEY = message
	return b
}

func download(message []byte, explicit bool, groups ...string) *body.Body {
	return &body.Body{
		Usage: []usage.Info{{KeyDownload: &usage.KeyDownload{Explicit: explicit, Groups: groups}}},
		MIKEY: message,
		User:  ann,
	}
}

func protected(key *mikey.Key, m *subchannel.Control) []byte {
	plain := check.Must(m.Marshal())
	return check.Must(key.Protect(plain))
}

func (r *rig) expectKeyRefused(what string, b *body.Body) {
	r.Helper()
	// The texts are those of TS 24.379 14.3.2 and 14.3.4.
	warning := "136 authentication of the MIKEY-SAKE I_MESSAGE failed"
	if b.MIKEY != nil {
		warning = "136 authentication of the MIKEY-SAKKE I_MESSAGE failed"
	}
	refusal := r.Handle(incoming(b))
	check.Equal(r, what, refusal, &sipnode.Refusal{Status: sipnode.NotAcceptable, Warning: warning})
}

func TestAKeyThatIsNotToBeTrustedGets488(t *testing.T) {
	runKeyed(t, true, func(k keyedRig) {
		key := mikey.NewKey(mikey.MSCCK)
		now := time.Now()
		changed := k.wrap(key)
		changed[len(changed)-100] ^= 1
		eve := mcxtest.NewIdentity(k.kms, "sip:eve@mc.example")
		ofOtherKMS := mcxtest.NewIdentity(kms.New("kms.example"), identity)
		cases := map[string][]byte{
			"another initiator":         check.Must(eve.Wrap(key, ann, now)),
			"its name from another KMS": check.Must(ofOtherKMS.Wrap(key, ann, now)),
			"another responder":         check.Must(k.server.Wrap(key, "sip:bob@mc.example", now)),
			"a changed signature":       changed,
			"a time in the future":      check.Must(k.server.Wrap(key, ann, now.Add(6*time.Minute))),
			"a key of another purpose":  k.wrap(mikey.NewKey(mikey.MuSiK)),
			"a key that is revoked":     check.Must(k.server.Revoke(key, ann, now)),
			"no I_MESSAGE":              []byte("noise"),
			"no key":                    nil,
		}
		for what, message := range cases {
			k.expectKeyRefused(what, withKey(message))
		}

		old := k.wrap(key)
		time.Sleep(6 * time.Minute)
		k.expectKeyRefused("a time in the past", withKey(old))
		k.expectJoined()
		k.expectReports()
		check.Equal(k, "refusals", k.KeyState().Refused, len(cases)+1)

		k.deliver(withKey(k.wrap(key)))
		k.expectReports("listening 1 general")
	})
}

func TestAClientWithoutKeyMaterialRefusesAKey(t *testing.T) {
	run(t, nil, func(r *rig) {
		server := mcxtest.NewIdentity(kms.New("kms.example"), identity)
		wrapped := check.Must(server.Wrap(mikey.NewKey(mikey.MSCCK), ann, time.Now()))
		r.expectKeyRefused("the answer", withKey(wrapped))
		r.expectJoined()
	})
}

func TestOnlyProtectedControlIsObeyed(t *testing.T) {
	runKeyed(t, true, func(k keyedRig) {
		key := mikey.NewKey(mikey.MSCCK)
		unmap := &subchannel.Control{Unmap: true, Group: "sip:fire@mc.example"}
		k.deliver(withKey(k.wrap(key)))
		genuine := protected(key, mapMessage(1, "fire", 5004))
		changed := slices.Clone(genuine)
		changed[20] ^= 1
		k.sendMap(1, "fire", 5004)
		k.broadcast(1, gpmsPort, protected(mikey.NewKey(mikey.MSCCK), mapMessage(1, "fire", 5004)))
		k.broadcast(1, gpmsPort, changed)
		k.expectJoined("1:5000")

		k.broadcast(1, gpmsPort, genuine)
		k.sendUnmap("fire", 5004)
		k.expectJoined("1:5000", "1:5004")
		k.broadcast(1, 5004, protected(key, unmap))
		k.expectJoined("1:5000")

		// An announcement of the same key does not make an old Map new.
		k.deliver(withKey(k.wrap(key)))
		k.broadcast(1, gpmsPort, genuine)
		k.expectJoined("1:5000")
		state := k.KeyState()
		check.Equal(k, "packets opened", state.Opened, 2)
		check.Equal(k, "packets dropped", state.Dropped, 5)
	})
}

func TestANewMSCCKEndsTheOldOne(t *testing.T) {
	runKeyed(t, true, func(k keyedRig) {
		old := mikey.NewKey(mikey.MSCCK)
		next := mikey.NewKey(mikey.MSCCK)
		first := withKey(k.wrap(old))
		k.deliver(first)
		k.deliver(withKey(k.wrap(next)))
		k.expectKeyRefused("a replay of the first announcement", first)
		k.broadcast(1, gpmsPort, protected(old, mapMessage(1, "fire", 5004)))
		k.expectJoined("1:5000")
		check.Equal(k, "a copy under the old key is not counted as dropped", k.KeyState().Dropped, 0)

		update := announcement(1, 1, 2)
		update.SDP = nil
		k.deliver(update)
		k.broadcast(1, gpmsPort, protected(next, mapMessage(1, "fire", 5004)))
		k.expectJoined("1:5000", "1:5004")
	})
}

func TestABearerWithoutAKeyCannotSpeakForOneWithAKey(t *testing.T) {
	runKeyed(t, false, func(k keyedRig) {
		k.deliver(withKey(k.wrap(mikey.NewKey(mikey.MSCCK))))
		k.deliver(announcement(2, 1))
		k.sendControl(2, gpmsPort, mapMessage(1, "fire", 5004))
		k.sendMap(2, "police", 5006)
		k.expectJoined("1:5000", "2:5000", "2:5006")
	})
}

func TestMuSiKsAreDownloadedReplacedAndRemoved(t *testing.T) {
	runKeyed(t, true, func(k keyedRig) {
		all := mikey.NewKey(mikey.MuSiK)
		own := mikey.NewKey(mikey.MuSiK)
		next := mikey.NewKey(mikey.MuSiK)
		expectMuSiKs := func(ofFire, ofPolice *mikey.Key) {
			k.Helper()
			check.Equal(k, "the keys", k.KeyState().MuSiKs,
				map[string]string{"fire": ofFire.String(), "police": ofPolice.String()})
		}

		k.deliver(download(k.wrap(all), false))
		expectMuSiKs(all, all)

		first := download(k.wrap(own), true, "sip:fire@mc.example", "sip:other@mc.example")
		k.deliver(first)
		expectMuSiKs(own, all)

		second := download(k.wrap(next), true, "sip:fire@mc.example")
		k.deliver(second)
		k.expectKeyRefused("a replay after a new key", first)
		expectMuSiKs(next, all)

		time.Sleep(time.Second)
		revocation := check.Must(k.server.Revoke(next, ann, time.Now()))
		k.deliver(download(revocation, true, "sip:fire@mc.example"))
		k.expectKeyRefused("a replay after a removal", second)
		k.expectKeyRefused("an MSCCK", download(k.wrap(mikey.NewKey(mikey.MSCCK)), false))

		onlyKey := incoming(&body.Body{MIKEY: k.wrap(own), User: ann})
		check.Equal(k, "a key without its element", k.Handle(onlyKey).Status, sipnode.BadRequest)
		onlyElement := incoming(download(nil, false))
		check.Equal(k, "an element without its key", k.Handle(onlyElement).Status, sipnode.BadRequest)
		check.Equal(k, "after the removal", k.KeyState().MuSiKs, map[string]string{"police": all.String()})

		k.deliver(download(k.wrap(all), false))
		expectMuSiKs(all, all)
	})
}

// TS 24.379 14.3.4, step 3.
func TestADefaultDownloadTakesItsGroupsFromTheirOwnKeyAndKeysAllOthers(t *testing.T) {
	runKeyed(t, true, func(k keyedRig) {
		explicit := download(k.wrap(mikey.NewKey(mikey.MuSiK)), true, "sip:fire@mc.example")
		k.deliver(explicit)

		for _, groups := range [][]string{{"sip:fire@mc.example"}, nil} {
			all := mikey.NewKey(mikey.MuSiK)
			k.deliver(download(k.wrap(all), false, groups...))
			check.Equal(k, "the keys", k.KeyState().MuSiKs,
				map[string]string{"fire": all.String(), "police": all.String()})
		}
		k.expectKeyRefused("a replay of the explicit download", explicit)
	})
}

func (k keyedRig) revoke(key *mikey.Key) []byte {
	time.Sleep(time.Millisecond)
	return check.Must(k.server.Revoke(key, ann, time.Now()))
}

// TS 24.379 4.7.2 has the client mark the security functions as "not in use".
func TestARevokedMSCCKLeavesTheSubchannelInTheClear(t *testing.T) {
	runKeyed(t, false, func(k keyedRig) {
		key := mikey.NewKey(mikey.MSCCK)
		keyed := withKey(k.wrap(key))
		k.deliver(keyed)
		k.deliver(withKey(k.revoke(key)))
		k.expectKeyRefused("a replay of the key", keyed)
		check.Equal(k, "keys", len(k.KeyState().MSCCKs), 0)

		k.sendMap(1, "fire", 5004)
		k.expectJoined("1:5000", "1:5004")
	})
}

// TS 33.180 5.2.4 has a revoked key not used.
func TestAClientThatRequiresKeysObeysNothingAfterARevocation(t *testing.T) {
	runKeyed(t, true, func(k keyedRig) {
		key := mikey.NewKey(mikey.MSCCK)
		keyed := withKey(k.wrap(key))
		k.deliver(keyed)
		k.expectKeyRefused("the revocation", withKey(k.revoke(key)))
		k.deliver(keyed) // A replay does not bring the key back.
		k.broadcast(1, gpmsPort, protected(key, mapMessage(1, "fire", 5004)))
		k.sendMap(1, "fire", 5004)
		k.expectJoined("1:5000")

		next := mikey.NewKey(mikey.MSCCK)
		k.deliver(withKey(k.wrap(next)))
		k.broadcast(1, gpmsPort, protected(next, mapMessage(1, "fire", 5004)))
		k.expectJoined("1:5000", "1:5004")
	})
}
