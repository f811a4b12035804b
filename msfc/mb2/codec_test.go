package mb2

import (
	"bytes"
	"encoding"
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/wire"
	"github.com/msf-gateway/msf/tmgimap"
)

var tmgi = check.Must(tmgimap.Parse("000001-001-01"))

type message interface {
	encoding.BinaryMarshaler
	encoding.BinaryUnmarshaler
}

func emptyLike(m message) message {
	other, _ := reflect.New(reflect.TypeOf(m).Elem()).Interface().(message)
	return other
}

func TestReferenceMessages(t *testing.T) {
	const headerSize = 20
	hexDump := regexp.MustCompile("(?s)```\n(0100[0-9a-f \n]+)```")
	blocks := hexDump.FindAllSubmatch(need.Shared(t, "reference/mb2.md"), -1)
	check.Equal(t, "vectors", len(blocks), 2)

	messages := []message{
		&Request{Features: new(FeatureHeartbeat), Bearers: []BearerRequest{{
			TMGI: tmgi, SAIs: []uint16{1, 0x1234},
			QoS: &QoS{
				QCI: 65, GuaranteedBitrate: 64000, MaxBitrate: 64000, Priority: 5, MayPreempt: true, Protected: true,
			},
		}}},
		&Answer{Features: FeatureHeartbeat, Bearers: []BearerResponse{{
			TMGI: tmgi, Flow: new(uint16(1)), Lifetime: time.Hour, Result: BearerSuccess,
			Address: netip.MustParseAddrPort("192.0.2.1:40000"),
		}}},
	}

	for i, want := range messages {
		digits := strings.Join(strings.Fields(string(blocks[i][1])), "")
		vector := check.Must(hex.DecodeString(digits))
		got := emptyLike(want)
		check.OK(t, got.UnmarshalBinary(vector[headerSize:]))
		check.Equal(t, "decoded", got, want)

		// Ours are the vector's AVPs from Supported-Features on.
		features := slices.Concat(wire.Number(codeSupportedFeatures), wire.AVPs{vendorFlag})
		_, rest, _ := bytes.Cut(vector, features)
		check.Equal(t, "encoded", check.Must(want.MarshalBinary()), slices.Concat([]byte(features), rest))
	}
}

func fullMessages() []message {
	ipv4 := netip.MustParseAddr("192.0.2.1")
	ipv6 := netip.MustParseAddr("2001:db8::1")
	protocols := []ProtocolResult{
		{Flows: []string{"permit out 17 from any to any"}, ROHC: ROHCTrying, FEC: FECInvalidSDP},
	}
	return []message{
		&Request{
			Features:       new(Features(0)),
			RestartCounter: new(uint32(0)),
			Allocation:     &Allocation{Number: 3, Refresh: []tmgimap.TMGI{tmgi}},
			Deallocation:   &Deallocation{},
			Bearers: []BearerRequest{{
				Action:     Update,
				TMGI:       tmgi,
				Flow:       new(uint16(0)),
				QoS:        &QoS{Priority: 15},
				SAIs:       []uint16{0},
				Cells:      []Cell{{PLMN: tmgi.PLMN(), ID: 1<<28 - 1}},
				StartTime:  time.Date(2040, 1, 1, 0, 0, 0, 0, time.UTC),
				Secured:    true,
				FEC:        []byte("v=0"),
				ROHC:       []ROHCRequest{{Flows: []string{"a", "b"}, Profile: 1, FullHeaderPeriod: 0.5}},
				ROHCMaxCID: new(uint32(0)),
			}, {
				LocalM1: &LocalM1{
					Group4:  netip.MustParseAddr("232.0.0.1"),
					Group6:  netip.MustParseAddr("ff3e::1"),
					Source4: ipv4,
					Source6: ipv6,
					TEID:    1,
				},
				LocalMB2U: &LocalMB2U{Addresses: []netip.Addr{ipv4, ipv6}, Port: 9},
			}, {Action: Stop}},
		},
		&Answer{
			Features:       FeatureCellList,
			RestartCounter: new(uint32(7)),
			Allocation:     &AllocationResponse{TMGIs: []tmgimap.TMGI{tmgi}, Lifetime: 26 * time.Hour, Result: 9},
			Deallocations:  []DeallocationResponse{{TMGI: tmgi, Result: DeallocationUnknownTMGI}},
			Bearers: []BearerResponse{{Result: BearerSystemError}, {
				Result:           0x2001,
				Address:          netip.AddrPortFrom(ipv6, 9),
				SecondAddress:    ipv4,
				Secured:          new(false),
				RadioFrequencies: []uint32{5330},
				Protocols:        protocols,
			}},
		},
		&Notification{
			RestartCounter: new(uint32(1)),
			Expired:        []tmgimap.TMGI{tmgi},
			Events: []BearerEvent{{
				TMGI:       tmgi,
				Flow:       1,
				Event:      EventTerminated,
				Diagnostic: new(DiagnosticTMGIExpiry),
				Protocols:  protocols,
			}},
		},
		&NotificationAnswer{RestartCounter: new(uint32(1))},
	}
}

func TestEveryFieldSurvives(t *testing.T) {
	for _, want := range fullMessages() {
		got := emptyLike(want)
		check.OK(t, got.UnmarshalBinary(check.Must(want.MarshalBinary())))
		check.Equal(t, "decoded", got, want)
	}
}

func TestLifetimes(t *testing.T) {
	wantByLifetime := map[time.Duration]string{
		time.Millisecond: "000080",
		time.Hour:        "070800",
		26 * time.Hour:   "0e1001",
		19 * day:         "a8c012",
		100 * day:        "a8c012",
	}

	for lifetime, want := range wantByLifetime {
		answer := Answer{Bearers: []BearerResponse{{Lifetime: lifetime}}}
		avps := wire.AVPs(check.Must(answer.MarshalBinary()))
		check.Equal(t, lifetime.String(), hex.EncodeToString(avps.Get(codeBearerResponse, codeSessionDuration)), want)
	}
}

func TestWhatCannotBeEncoded(t *testing.T) {
	requestsByCause := map[string]Request{
		"a TMGI is not set": {Deallocation: &Deallocation{TMGIs: make([]tmgimap.TMGI, 1)}},
		"at most 256 SAIs":  {Bearers: []BearerRequest{{SAIs: make([]uint16, 257)}}},
		"at most 4096":      {Bearers: []BearerRequest{{Cells: make([]Cell, 4097)}}},
		"wrong IP version":  {Bearers: []BearerRequest{{LocalM1: &LocalM1{Source4: netip.IPv6Loopback()}}}},
		"none that is zero": {Bearers: []BearerRequest{{LocalMB2U: &LocalMB2U{Addresses: make([]netip.Addr, 1)}}}},
		"28 bits":           {Bearers: []BearerRequest{{Cells: []Cell{{PLMN: tmgi.PLMN(), ID: 1 << 28}}}}},
	}

	for cause, request := range requestsByCause {
		_, err := request.MarshalBinary()
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

// numberAVP returns a mandatory Unsigned32 of 3GPP.
func numberAVP(code, value uint32) wire.AVPs { return wire.VendorAVP(code, wire.Number(value)) }

// startWith returns an MBMS-Bearer-Request that starts a bearer, and has these members too.
func startWith(members ...wire.AVPs) wire.AVPs {
	return wire.VendorAVP(codeBearerRequest, numberAVP(codeStartStop, 0), slices.Concat(members...))
}

// brokenRequests returns the bodies of requests, by name, under the Result-Code of their refusal.
func brokenRequests() map[uint32]map[string]wire.AVPs {
	const heartbeatAction = 3
	var nested wire.AVPs
	for range 9 {
		nested = wire.VendorAVP(codeQoS, nested)
	}
	tmgiOctets := wire.AVPs{0, 0, 1, 0, 0xF1, 0x10}
	goodTMGI := wire.VendorAVP(codeTMGI, tmgiOctets)
	cells := bytes.Repeat(wire.AVPs{0, 0xF1, 0x10, 0, 0, 0, 1}, 4097)
	allocation := wire.VendorAVP(codeAllocationRequest, numberAVP(codeTMGINumber, 1))
	ipv4 := wire.AVPs{0, 1, 192, 0, 2, 1}
	ipv6 := append(wire.AVPs{0, 2, 0xFF, 0x3E}, make(wire.AVPs, 14)...)
	startWithM1 := func(code uint32, value wire.AVPs) wire.AVPs {
		return startWith(wire.VendorAVP(codeLocalM1Information, wire.VendorAVP(code, value)))
	}

	return map[uint32]map[string]wire.AVPs{
		diameter.MissingAVP: {
			"no action":           wire.VendorAVP(codeBearerRequest),
			"no number, no TMGI":  wire.VendorAVP(codeAllocationRequest),
			"ARP without a level": startWith(wire.VendorAVP(codeQoS, wire.VendorAVP(codeARP))),
		},
		diameter.InvalidAVPValue: {
			"heartbeat action": wire.VendorAVP(codeBearerRequest, numberAVP(codeStartStop, heartbeatAction)),
			"QCI 256":          startWith(wire.VendorAVP(codeQoS, numberAVP(codeQCI, 256))),
			"priority 16": startWith(wire.VendorAVP(codeQoS,
				wire.VendorAVP(codeARP, numberAVP(codePriorityLevel, 16)))),
			"SAI count too high":      startWith(wire.VendorAVP(codeServiceArea, wire.AVPs{1, 0, 1})),
			"empty area":              startWith(wire.VendorAVP(codeServiceArea)),
			"4097 cells":              startWith(wire.VendorAVP(codeCellList, wire.AVPs{0x10, 0}, cells)),
			"MCC is not digits":       startWith(wire.VendorAVP(codeTMGI, wire.AVPs{0, 0, 1, 0xAA, 0xAA, 0xAA})),
			"IPv6 in the IPv4 group":  startWithM1(codeENBMulticastAddress, ipv6),
			"IPv4 in the IPv6 source": startWithM1(codeGatewaySourceIPv6, ipv4),
			"local port 0":            startWith(wire.VendorAVP(codeLocalMB2UInformation, numberAVP(codeBMSCPort, 0))),
			"too deep":                startWith(nested),
			"TMGI without a vendor":   wire.VendorAVP(codeDeallocationRequest, wire.AVP(codeTMGI, 0, tmgiOctets)),
		},
		diameter.InvalidAVPLength: {
			"short TMGI": wire.VendorAVP(codeDeallocationRequest,
				wire.VendorAVP(codeTMGI, wire.AVPs{0, 0, 1})),
			"short TEID": startWithM1(codeCommonTEID, wire.AVPs{1}),
			"long flow":  startWith(numberAVP(codeFlowID, 1)),
			"short number": wire.VendorAVP(codeAllocationRequest,
				wire.VendorAVP(codeTMGINumber, wire.AVPs{1})),
			"member past its group": wire.VendorAVP(codeDeallocationRequest, goodTMGI[:14]),
		},
		diameter.AVPUnsupported: {
			"unknown and mandatory": startWith(wire.VendorAVP(codeUnknown)),
		},
		diameter.AVPOccursTooManyTimes: {
			"three local addresses": startWith(wire.VendorAVP(codeLocalMB2UInformation,
				bytes.Repeat(wire.VendorAVP(codeBMSCAddress, ipv4), 3))),
			"two allocations":       bytes.Repeat(allocation, 2),
			"too many TMGIs":        wire.VendorAVP(codeDeallocationRequest, bytes.Repeat(goodTMGI, MaxTMGIs+1)),
			"too many bearers":      bytes.Repeat(startWith(), MaxBearerRequests+1),
			"a flood of empty AVPs": startWith(bytes.Repeat(wire.AVP(codeUnknown, 0), 20000)),
		},
	}
}

func TestBrokenRequests(t *testing.T) {
	for want, bodies := range brokenRequests() {
		for name, body := range bodies {
			request := Request{RestartCounter: new(uint32(1))}

			err := request.UnmarshalBinary(body)

			refusal, _ := errors.AsType[*diameter.Error](err)
			if refusal == nil || refusal.Code != want {
				t.Errorf("%s: got %v, want %d", name, err, want)
			}
			check.Equal(t, name+" leaves the request alone", request, Request{RestartCounter: new(uint32(1))})
		}
	}
}

func TestWhatIsTolerated(t *testing.T) {
	unknownOptional := wire.AVP(codeUnknown, vendorFlag)
	otherFeatureList := wire.VendorAVP(codeSupportedFeatures,
		wire.Base(codeVendorID, wire.Number(wire.Vendor)),
		numberAVP(codeFeatureListID, 2),
		numberAVP(codeFeatureList, 1))
	qosWithUplink := wire.VendorAVP(codeQoS,
		numberAVP(codeMaxBitrateUL, 1),
		numberAVP(codeGuaranteedBitrateUL, 1),
		wire.VendorAVP(codeARP, numberAVP(codePriorityLevel, 2)))
	localM1 := wire.VendorAVP(codeLocalM1Information)
	bearerWithoutMBit := wire.AVP(codeBearerRequest, vendorFlag, numberAVP(codeStartStop, 0), localM1, qosWithUplink)
	body := slices.Concat(unknownOptional, numberAVP(codeRestartCounter, 4), otherFeatureList, bearerWithoutMBit)

	var request Request
	check.OK(t, request.UnmarshalBinary(body))
	bearer := BearerRequest{QoS: &QoS{Priority: 2}, LocalM1: &LocalM1{}}
	want := Request{RestartCounter: new(uint32(4)), Bearers: []BearerRequest{bearer}}
	check.Equal(t, "the request", request, want)

	var answer Answer
	body = slices.Concat(wire.VendorAVP(codeUnknown), wire.VendorAVP(codeBearerResponse))
	check.OK(t, answer.UnmarshalBinary(body))
	check.Equal(t, "an absent result", answer.Bearers[0].Result, BearerSuccess)
}

// Whatever decodes must encode, and be stable after one round.
func FuzzMessages(f *testing.F) {
	for _, m := range fullMessages() {
		f.Add(check.Must(m.MarshalBinary()))
	}
	f.Fuzz(func(t *testing.T, avps []byte) {
		for _, m := range []message{new(Request), new(Answer), new(Notification), new(NotificationAnswer)} {
			if err := m.UnmarshalBinary(avps); err != nil {
				if _, ok := errors.AsType[*diameter.Error](err); !ok {
					t.Fatalf("%v has no result code", err)
				}
				continue
			}
			once := check.Must(m.MarshalBinary())
			again := emptyLike(m)
			check.OK(t, again.UnmarshalBinary(once))
			check.Equal(t, "encoded again", check.Must(again.MarshalBinary()), once)
		}
	})
}
