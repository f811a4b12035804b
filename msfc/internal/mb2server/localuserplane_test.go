package mb2server

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
)

var (
	localIPv4 = netip.MustParseAddr("192.0.2.7")
	localIPv6 = netip.MustParseAddr("2001:db8::7")
	m1Group   = netip.MustParseAddr("232.1.1.1")
)

func localOffer() mb2.BearerRequest {
	return mb2.BearerRequest{
		LocalM1:   &mb2.LocalM1{Group4: m1Group, Source4: localIPv4, TEID: 9},
		LocalMB2U: &mb2.LocalMB2U{Addresses: []netip.Addr{localIPv6, localIPv4}, Port: 5000},
	}
}

// TS 29.468 clause 6.4.21.
func TestALocalUserPlaneHasTwoAddressesOnlyWithIPv4v6(t *testing.T) {
	m1 := model.LocalM1{Group4: m1Group, Source4: localIPv4, TEID: 9}

	got := check.Must(localUserPlaneOf(localOffer(), model.Peer{LocalUserPlane: true, IPv4v6: true}))
	want := &model.LocalUserPlane{Address: netip.AddrPortFrom(localIPv4, 5000), Address6: localIPv6, M1: m1}
	check.Equal(t, "with the feature", got, want)

	got = check.Must(localUserPlaneOf(localOffer(), model.Peer{LocalUserPlane: true}))
	check.Equal(t, "without it", got, &model.LocalUserPlane{Address: netip.AddrPortFrom(localIPv6, 5000), M1: m1})
}

func TestLocalUserPlanesThatCannotBeUsed(t *testing.T) {
	changesByCause := map[string]func(*mb2.BearerRequest){
		"needs both":                 func(r *mb2.BearerRequest) { r.LocalM1 = nil },
		"is not a multicast address": func(r *mb2.BearerRequest) { r.LocalM1.Group4 = localIPv4 },
		"source 232.1.1.1 is not":    func(r *mb2.BearerRequest) { r.LocalM1.Source4 = m1Group },
		"a group and a source":       func(r *mb2.BearerRequest) { r.LocalM1.Source4 = netip.Addr{} },
		"common TEID":                func(r *mb2.BearerRequest) { r.LocalM1.TEID = 0 },
		"an address and a port":      func(r *mb2.BearerRequest) { r.LocalMB2U.Port = 0 },
		"address :: is not":          func(r *mb2.BearerRequest) { r.LocalMB2U.Addresses[0] = netip.IPv6Unspecified() },
		"are of one IP version":      func(r *mb2.BearerRequest) { r.LocalMB2U.Addresses[0] = localIPv4 },
	}
	for cause, change := range changesByCause {
		request := localOffer()
		change(&request)
		_, err := localUserPlaneOf(request, model.Peer{LocalUserPlane: true})
		check.Contains(t, fmt.Sprint(err), cause)
	}

	_, err := localUserPlaneOf(localOffer(), model.Peer{})
	check.Contains(t, fmt.Sprint(err), "does not list the feature")
}
