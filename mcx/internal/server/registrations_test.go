package server_test

import (
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/test/check"
)

const byIMSI = "sip:001010000000001@ims.mnc001.mcc001.3gppnetwork.org"

// annRegisters gives the server a REGISTER of Ann's for 600 s.
func (r *rig) annRegisters(callID string, cseq uint32) {
	r.Helper()
	in := sipnode.Incoming{Registered: publicID("ann"), CallID: callID, CSeq: cseq, Lifetime: 600 * time.Second}
	r.expectStatus("a registration", in, statusOK)
}

func (r *rig) expectPathToAnn(when, want string) {
	r.Helper()
	check.Equal(r, "the path "+when, r.State().Users[0].Groups["fire"], want)
}

// RFC 3261 10.2 and 10.2.4: a client keeps its Call-ID for as long as it runs, and raises the CSeq.
func TestOnlyARefreshLeavesAUserOnTheBearer(t *testing.T) {
	cases := map[string]struct {
		callID string
		cseq   uint32
		path   string
	}{
		"the next CSeq":   {"a", 8, "bearer"},
		"a later CSeq":    {"a", 20, "bearer"},
		"the same CSeq":   {"a", 7, "unicast"},
		"an earlier CSeq": {"a", 1, "unicast"},
		"another Call-ID": {"b", 8, "unicast"},
	}
	for name, c := range cases {
		run(t, nil, func(r *rig) {
			r.annRegisters("a", 7)
			r.startCall("ann", "bob", "cy")
			r.annRegisters(c.callID, c.cseq)
			r.expectPathToAnn("after "+name, c.path)
			check.Equal(r, "announced again after "+name, len(r.takeMessages("ann")) > 0, c.path == "unicast")
		})
	}
}

func TestARegistrationRunsOut(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.annRegisters("a", 1)
		r.advance(599 * time.Second)
		r.annRegisters("a", 2)
		r.SetUsers(r.options.Users)
		r.advance(599 * time.Second)
		r.expectVoice("fire", "ann", "bob", "cy")
		r.advance(time.Second)
		r.expectVoice("fire", "bob", "cy")
		r.SetBearer(bearer(1))
		r.expectMessages("ann")

		r.annRegisters("a", 3)
		r.expectMessages("ann", "announce 1 in [1]")
		r.expectStatus("a registration with no lifetime", registration("ann"), statusOK)
		r.advance(2 * time.Hour)
		r.expectPathToAnn("after that", "unicast")
	})
}

func TestARegistrationCoversItsAssociatedIdentities(t *testing.T) {
	register := sipnode.Incoming{
		Registered: byIMSI,
		Associated: []string{publicID("ann"), publicID("bob")},
		CallID:     "a",
		CSeq:       1,
		Lifetime:   time.Minute,
	}
	ends := map[string]func(r *rig){
		"it runs out": func(r *rig) { r.advance(time.Minute) },
		"the identity that was registered ends": func(r *rig) {
			r.expectStatus("the end", sipnode.Incoming{Registered: byIMSI, Deregister: true}, statusOK)
		},
		"an associated one ends": func(r *rig) {
			r.expectStatus("the end", sipnode.Incoming{Registered: publicID("bob"), Deregister: true}, statusOK)
		},
	}
	for name, end := range ends {
		t.Run(name, func(t *testing.T) {
			run(t, nil, func(r *rig) {
				r.expectStatus("the registration", register, statusOK)
				r.advance(59 * time.Second)
				refresh := sipnode.Incoming{Registered: byIMSI, CallID: "a", CSeq: 2, Lifetime: time.Minute}
				r.expectStatus("a refresh that lists none", refresh, statusOK)
				r.advance(59 * time.Second)
				r.expectVoice("fire", "ann", "bob", "cy")

				end(r)
				r.expectVoice("fire", "cy")
				r.expectStatus("a refresh after the end", refresh, sipnode.Forbidden)
			})
		})
	}
}
