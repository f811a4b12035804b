package server_test

import (
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/mikey"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/kms"
)

// keyedRig is a server with key material. It also has Ann's, to open the keys that she is sent.
type keyedRig struct {
	*rig
	keys server.Keys
	ann  *mikey.Identity
}

func runKeyed(t *testing.T, keys server.Keys, test func(k keyedRig)) {
	run(t, nil, func(r *rig) {
		issuer := kms.New("kms.example")
		keys.Identity = mcxtest.NewIdentity(issuer, identity)
		keys.Lifetime = time.Hour
		r.SetKeys(keys)
		test(keyedRig{rig: r, keys: keys, ann: mcxtest.NewIdentity(issuer, mcpttID("ann"))})
	})
}

// unwrap opens the key in a message to Ann.
func (k keyedRig) unwrap(b *body.Body) mikey.Delivery {
	message := b.MIKEY
	if b.SDP != nil {
		message = b.SDP.Lines[1].MIKEY
	}
	return check.Must(k.ann.Unwrap(message, identity, time.Now()))
}

// takeDelivery returns the key in the first of the messages to Ann since the last call.
func (k keyedRig) takeDelivery() mikey.Delivery {
	messages := k.takeMessages("ann")
	return k.unwrap(messages[0])
}

// expectMap checks the next Map of a call, with a packet for each key.
func (k keyedRig) expectMap(want ...*mikey.Key) {
	k.Helper()
	k.takeDatagrams()
	var payloads [][]byte
	for i := 0; i < 100 && payloads == nil; i++ {
		k.advance(10 * time.Millisecond)
		k.mu.Lock()
		payloads = k.payloads
		k.mu.Unlock()
	}
	check.Equal(k, "packets", len(payloads), len(want))
	for i, key := range want {
		check.Equal(k, "without its key", describe(payloads[i]), "unreadable")
		opened := check.Must(key.Open(payloads[i]))
		check.Equal(k, "with its key", describe(opened), "map fire 5004")
	}
}

// startProtectedCall has Ann and Bob listen to a call, and returns the bearer's key.
func (k keyedRig) startProtectedCall() *mikey.Key {
	k.SetBearer(bearer(1))
	key := k.takeDelivery().Key
	k.startCall("ann", "bob")
	return key
}

func TestMapsAreProtectedByTheAnnouncedKey(t *testing.T) {
	runKeyed(t, server.Keys{}, func(k keyedRig) {
		key := k.startProtectedCall()
		check.Equal(k, "its purpose", key.ID().Purpose(), mikey.MSCCK)
		k.expectMap(key)
		check.Equal(k, "the state", k.KeyState().MSCCKs, []server.KeyUse{{ID: key.String(), Bearer: "b1", Holders: 3}})
	})
}

func TestBothKeysAreUsedUntilEachListenerHasTheNewOne(t *testing.T) {
	runKeyed(t, server.Keys{}, func(k keyedRig) {
		old := k.startProtectedCall()
		k.answerWith(func(to string, _ *body.Body) error {
			if to == "bob" {
				time.Sleep(3 * time.Second)
			}
			return nil
		})

		k.Rekey()
		next := k.takeDelivery().Key
		k.advance(2 * time.Second)
		k.expectMap(next, old)
		k.advance(2 * time.Second)
		k.expectMap(next)
		k.expectVoice("fire", "b1:5004 voice", "cy")
	})
}

func TestAListenerThatRefusesTheNewKeyGetsUnicast(t *testing.T) {
	runKeyed(t, server.Keys{}, func(k keyedRig) {
		k.startProtectedCall()
		k.answerWith(func(to string, _ *body.Body) error {
			if to == "bob" {
				return &sipnode.Refusal{Status: sipnode.NotAcceptable}
			}
			return nil
		})

		k.Rekey()
		next := k.takeDelivery().Key
		k.advance(2 * time.Second)
		k.expectMap(next)
		k.expectVoice("fire", "b1:5004 voice", "bob", "cy")

		k.answerWith(nil)
		k.advance(10 * time.Second)
		k.expectVoice("fire", "b1:5004 voice", "cy")
	})
}

func TestKeysAreReplacedWhenTheyAgeAndWhenAUserLeaves(t *testing.T) {
	runKeyed(t, server.Keys{DefaultMuSiK: true}, func(k keyedRig) {
		k.SetBearer(bearer(1))
		var seen []mikey.KeyID
		expectNewKeys := func(when string) {
			k.Helper()
			messages := k.takeMessages("ann")
			check.Equal(k, "messages "+when, len(messages), 2)
			for _, b := range messages {
				key := k.unwrap(b).Key.ID()
				check.Equal(k, "an old key "+when, slices.Contains(seen, key), false)
				seen = append(seen, key)
			}
		}

		expectNewKeys("at first")

		k.advance(59 * time.Minute)
		k.expectMessages("ann")
		k.advance(61 * time.Second)
		expectNewKeys("after the lifetime")

		k.advance(2 * time.Second)
		k.takeMessages("cy")
		k.SetUsers(k.options.Users[:2])
		expectNewKeys("after Cy has left")
		k.expectMessages("cy", "cancel 1", "key")
	})
}

func TestMuSiKsGoToTheirGroupsAndAreTakenBack(t *testing.T) {
	runKeyed(t, server.Keys{DefaultMuSiK: true, MuSiKGroups: []string{"police"}}, func(k keyedRig) {
		got := k.takeMessages("ann")
		check.Equal(k, "downloads", []usage.KeyDownload{*got[0].Usage[0].KeyDownload, *got[1].Usage[0].KeyDownload},
			[]usage.KeyDownload{{}, {Explicit: true, Groups: []string{mcpttID("police")}}})
		k.expectMessages("bob", "key")
		police := k.unwrap(got[1]).Key
		check.Equal(k, "the state", k.KeyState().MuSiKs, []server.KeyUse{
			{ID: k.unwrap(got[0]).Key.String(), Holders: 3}, {ID: police.String(), Group: "police", Holders: 1},
		})

		k.keys.MuSiKGroups = nil
		k.SetKeys(k.keys)
		got = k.takeMessages("ann")
		check.Equal(k, "messages", len(got), 2)
		removal := k.unwrap(got[0])
		check.Equal(k, "a removal", removal.Revoked && removal.Key == police, true)
		// A group returns to the default MuSiK by a download that names it (TS 24.379 14.2.2.5).
		named := usage.KeyDownload{Groups: []string{mcpttID("police"), mcpttID("fire")}}
		check.Equal(k, "the return to the default", *got[1].Usage[0].KeyDownload, named)
		k.expectMessages("bob")

		check.Equal(k, "a registration", k.Handle(registration("bob")), nil)
		k.expectMessages("bob", "key")

		// The first release's client would otherwise keep the old key for these groups.
		k.Rekey()
		check.Equal(k, "the next default download", *k.takeMessages("ann")[0].Usage[0].KeyDownload, named)
	})
}

func TestTheSignatureLengthCanBeThatOfTheText(t *testing.T) {
	runKeyed(t, server.Keys{DefaultMuSiK: true, SignatureLength32: true}, func(k keyedRig) {
		message := k.takeMessages("ann")[0].MIKEY
		check.Equal(k, "type and length (TS 33.180 E.1.2)", message[len(message)-131:][:2], []byte{0x20, 32})
	})
}

func TestAUserThatLeavesAGroupLosesItsMuSiK(t *testing.T) {
	runKeyed(t, server.Keys{MuSiKGroups: []string{"police"}}, func(k keyedRig) {
		police := k.takeDelivery().Key

		users := slices.Clone(k.options.Users)
		users[0].Groups = []string{"fire"}
		k.SetUsers(users)
		messages := k.takeMessages("ann")
		check.Equal(k, "messages", len(messages), 1)
		removal := k.unwrap(messages[0])
		check.Equal(k, "a removal", removal.Revoked && removal.Key == police, true)
		k.advance(time.Minute)
		k.expectMessages("ann")
	})
}

func TestARemovedUserLosesEveryMuSiK(t *testing.T) {
	runKeyed(t, server.Keys{DefaultMuSiK: true, MuSiKGroups: []string{"police"}}, func(k keyedRig) {
		takeRevokedByKey := func() map[mikey.KeyID]bool {
			keys := map[mikey.KeyID]bool{}
			for _, b := range k.takeMessages("ann") {
				d := k.unwrap(b)
				keys[d.Key.ID()] = d.Revoked
			}
			return keys
		}
		want := takeRevokedByKey()
		check.Equal(k, "keys at first", len(want), 2)
		for key := range want {
			want[key] = true
		}

		k.SetUsers(k.options.Users[1:])
		check.Equal(k, "what is revoked", takeRevokedByKey(), want)
		k.advance(time.Minute)
		k.expectMessages("ann")
	})
}
