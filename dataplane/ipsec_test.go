package dataplane_test

import (
	"testing"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

// These add policies without associations, so the host's stack sends nothing that one covers.
// test/hosts has ESP itself.

// withESP ends a policy that protects what it covers.
const withESP = " tmpl proto esp mode transport"

func (r *rig) addPolicy(policy string) {
	r.runWithUndo("ip xfrm policy add "+policy, "ip xfrm policy flush")
}

func TestWhatAnOutgoingPolicyCoversNeverLeavesInTheClear(t *testing.T) {
	coversTheLeg := map[string]bool{
		"src 0.0.0.0/0 dst 0.0.0.0/0 proto 17 dport 6000 dir out" + withESP:   true,
		"src 198.51.100.1 dst 198.51.100.0/24 dir out" + withESP:              true,
		"dst 198.51.100.2 dir out action block":                               true,
		"dst 198.51.100.2 dir out tmpl dst 203.0.113.9 proto esp mode tunnel": true,
		"dst 198.51.100.2 proto 17 dport 6001 dir out" + withESP:              false,
		"dst 198.51.100.2 proto 6 dir out" + withESP:                          false,
		"src 198.51.100.7 dst 198.51.100.2 dir out" + withESP:                 false,
		"dst 198.51.100.3 dir out" + withESP:                                  false,
		"dst 198.51.100.2 dir fwd" + withESP:                                  false,
		"dst 198.51.100.2 dir out":                                            false,
		"dst 198.51.100.2 dir out if_id 7" + withESP:                          false,
		"src ::/0 dst ::/0 proto 17 dport 6000 dir out" + withESP:             false,
	}
	for policy, covers := range coversTheLeg {
		t.Run(policy, func(t *testing.T) {
			r := newRig(t, dataplane.XDP, false)
			r.open()
			leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
			other, atOther := r.tunnel(r.siteB, "203.0.113.2:6002")
			r.put(leg, other)
			r.addPolicy(policy)
			r.send(media.Voice(1))
			r.expect(atOther, media.Voice(1))
			if !covers {
				r.expect(receiver, media.Voice(1))
				r.awaitReconciled(2)
				return
			}
			r.awaitLegPaths("socket: an IPsec policy covers packets to", "xdp")
			r.send(media.Voice(2))
			r.expect(atOther, media.Voice(2))
			r.awaitGivenToKernel(2)

			r.run(r.gateway, "ip xfrm policy flush")
			r.awaitLegPaths("xdp", "xdp")
			r.expectNoMore(receiver, atOther)
		})
	}
}

func TestAPolicyByPortAppliesToOneOfTheLegsToAHost(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.addPolicy("dst 2001:db8:a::2 proto 17 dport 6001 dir out" + withESP)
	r.open()
	r.put(
		dataplane.Leg{Tunnel: addrPort("[2001:db8:a::2]:6000")},
		dataplane.Leg{Tunnel: addrPort("[2001:db8:a::2]:6001")},
		dataplane.Leg{Tunnel: addrPort("[2001:db8:a::2]:6002")},
	)
	r.awaitLegPaths("xdp", "socket: an IPsec policy covers packets to 2001:db8:a::2/128", "xdp")
}

func TestAHostThatBlocksByDefaultIsObeyed(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.open()
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	r.put(leg)
	r.runWithUndo("ip xfrm policy setdefault out block", "ip xfrm policy setdefault out accept")
	r.send(media.Voice(1))
	r.awaitLegPaths("socket: an IPsec policy covers packets to 0.0.0.0/0")
	r.awaitGivenToKernel(1)

	r.run(r.gateway, "ip xfrm policy setdefault out accept")
	r.awaitLegPaths("xdp")
	r.expectNoMore(receiver)
}

func TestMB2UThatAPolicyCoversIsNotTakenInTheClear(t *testing.T) {
	bothEngines(t, func(r *rig) {
		leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
		r.put(leg)
		check.OK(r, r.engine.Put(port+1, bearer(leg)))
		r.addPolicy("dst " + r.options.Addr.String() + " proto 17 dport 20000 dir in" + withESP)
		r.send(media.Voice(1))
		r.awaitLegPaths("socket")
		r.send(media.Voice(2))
		r.sendFrom(r.sender, port+1, media.Voice(3))
		r.expect(receiver, media.Voice(3))

		r.run(r.gateway, "ip xfrm policy flush")
		r.awaitReconciled(2)
		r.send(media.Voice(4))
		r.expect(receiver, media.Voice(4))
	})
}

func TestAnEarlierEnginesPlansDoNotOutlastAPolicy(t *testing.T) {
	changesAtRestart := map[string]func(*dataplane.Options){
		"maps that are adopted":  func(*dataplane.Options) {},
		"another range of ports": func(o *dataplane.Options) { o.Ports[1]++ },
		"the socket engine":      func(o *dataplane.Options) { o.Kind = dataplane.Socket },
	}
	for name, change := range changesAtRestart {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, dataplane.XDP, false)
			r.usePins()
			r.open()
			leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
			r.put(leg)
			check.OK(t, r.engine.Close())
			change(&r.options)
			r.open()
			r.send(media.Voice(1))
			r.expect(receiver, media.Voice(1))

			r.addPolicy("dst 198.51.100.2 dir out" + withESP)
			r.awaitUnforwarded(media.Voice(2))
		})
	}
}
