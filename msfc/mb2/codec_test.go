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
	hexDump := regexp.MustCompile("(?s)```\n(0100[0-9a-f \n]+)```")
	blocks := hexDump.FindAllSubmatch(need.Shared(t, "reference/mb2.md"), -1)
	check.Equal(t, "vectors", len(blocks), 2)
	for i, want := range []message{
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
	} {
		digits := strings.Join(strings.Fields(string(blocks[i][1])), "")
		vector := check.Must(hex.DecodeString(digits))
		got := emptyLike(want)
		check.OK(t, got.UnmarshalBinary(vector[20:]))
		check.Equal(t, "decoded", got, want)
		// Ours are the vector's AVPs from Supported-Features on.
		features := []byte{0, 0, 2, 0x74, 0x80}
		_, rest, _ := bytes.Cut(vector, features)
		check.Equal(t, "encoded", check.Must(want.MarshalBinary()), slices.Concat(features, rest))
	}
}

func fullMessages() []message {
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
			}, {Action: Stop}},
		},
		&Answer{
			Features:       FeatureCellList,
			RestartCounter: new(uint32(7)),
			Allocation:     &AllocationResponse{TMGIs: []tmgimap.TMGI{tmgi}, Lifetime: 26 * time.Hour, Result: 9},
			Deallocations:  []DeallocationResponse{{TMGI: tmgi, Result: DeallocationUnknownTMGI}},
			Bearers: []BearerResponse{{Result: BearerSystemError}, {
				Result:           0x2001,
				Address:          netip.MustParseAddrPort("[2001:db8::1]:9"),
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
	for lifetime, want := range map[time.Duration]string{
		time.Millisecond: "000080",
		time.Hour:        "070800",
		26 * time.Hour:   "0e1001",
		19 * day:         "a8c012",
		100 * day:        "a8c012",
	} {
		answer := Answer{Bearers: []BearerResponse{{Lifetime: lifetime}}}
		avps := wire.AVPs(check.Must(answer.MarshalBinary()))
		check.Equal(t, lifetime.String(), hex.EncodeToString(avps.Get(3505, 904)), want)
	}
}

func TestWhatCannotBeEncoded(t *testing.T) {
	for cause, r := range map[string]Request{
		"a TMGI is not set": {Deallocation: &Deallocation{make([]tmgimap.TMGI, 1)}},
		"at most 256 SAIs":  {Bearers: []BearerRequest{{SAIs: make([]uint16, 257)}}},
		"at most 4096":      {Bearers: []BearerRequest{{Cells: make([]Cell, 4097)}}},
		"28 bits":           {Bearers: []BearerRequest{{Cells: []Cell{{tmgi.PLMN(), 1 << 28}}}}},
	} {
		_, err := r.MarshalBinary()
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func TestBrokenRequests(t *testing.T) {
	type b = wire.AVPs
	own := wire.Own
	n := wire.Number
	start := func(avps ...b) b { return own(3504, own(902, n(0)), slices.Concat(avps...)) }
	var nested b
	for range 9 {
		nested = own(1016, nested)
	}
	goodTMGI := own(900, b{0, 0, 1, 0, 0xF1, 0x10})
	for name, c := range map[string]struct {
		avps b
		want uint32
	}{
		"no action":             {own(3504), 5005},
		"no number, no TMGI":    {own(3509), 5005},
		"ARP without a level":   {start(own(1016, own(1034))), 5005},
		"heartbeat action":      {own(3504, own(902, n(3))), 5004},
		"QCI 256":               {start(own(1016, own(1028, n(256)))), 5004},
		"priority 16":           {start(own(1016, own(1034, own(1046, n(16))))), 5004},
		"SAI count too high":    {start(own(903, b{1, 0, 1})), 5004},
		"empty area":            {start(own(903)), 5004},
		"4097 cells":            {start(own(934, b{0x10, 0}, bytes.Repeat(b{0, 0xF1, 0x10, 0, 0, 0, 1}, 4097))), 5004},
		"MCC is not digits":     {start(own(900, b{0, 0, 1, 0xAA, 0xAA, 0xAA})), 5004},
		"too deep":              {start(nested), 5004},
		"TMGI without a vendor": {own(3512, wire.AVP(900, 0, b{0, 0, 1, 0, 0xF1, 0x10})), 5004},
		"short TMGI":            {own(3512, own(900, b{0, 0, 1})), 5014},
		"long flow":             {start(own(920, n(1))), 5014},
		"short number":          {own(3509, own(3516, b{1})), 5014},
		"member past its group": {own(3512, goodTMGI[:14]), 5014},
		"unknown and mandatory": {start(own(9999)), 5001},
		"two allocations":       {bytes.Repeat(own(3509, own(3516, n(1))), 2), 5009},
		"too many TMGIs":        {own(3512, bytes.Repeat(goodTMGI, MaxTMGIs+1)), 5009},
		"too many bearers":      {bytes.Repeat(start(), MaxBearerRequests+1), 5009},
		"a flood of empty AVPs": {start(bytes.Repeat(wire.AVP(9999, 0), 20000)), 5009},
	} {
		r := Request{RestartCounter: new(uint32(1))}
		refusal, _ := errors.AsType[*diameter.Error](r.UnmarshalBinary(c.avps))
		if refusal == nil || refusal.Code != c.want {
			t.Errorf("%s: got %v, want %d", name, refusal, c.want)
		}
		check.Equal(t, name+" leaves the request alone", r, Request{RestartCounter: new(uint32(1))})
	}
}

func TestWhatIsTolerated(t *testing.T) {
	own := wire.Own
	n := wire.Number
	unknownOptional := wire.AVP(9999, 0x80)
	otherFeatureList := own(628, wire.Base(266, n(10415)), own(629, n(2)), own(630, n(1)))
	qosWithUplink := own(1016, own(516, n(1)), own(1026, n(1)), own(1034, own(1046, n(2))))
	bearerWithoutMBit := wire.AVP(3504, 0x80, own(902, n(0)), own(3518, own(3520)), qosWithUplink)
	var r Request
	check.OK(t, r.UnmarshalBinary(slices.Concat(unknownOptional, own(932, n(4)), otherFeatureList, bearerWithoutMBit)))
	want := Request{RestartCounter: new(uint32(4)), Bearers: []BearerRequest{{QoS: &QoS{Priority: 2}}}}
	check.Equal(t, "the request", r, want)

	var a Answer
	check.OK(t, a.UnmarshalBinary(slices.Concat(own(9999), own(3505))))
	check.Equal(t, "an absent result", a.Bearers[0].Result, BearerSuccess)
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
