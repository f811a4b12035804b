package processing

import (
	"encoding/json"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestFilters(t *testing.T) {
	from := netip.MustParseAddrPort("192.0.2.10:7")
	to := netip.MustParseAddrPort("239.1.1.1:5004")
	matchesByRule := map[string]string{
		"permit out 17 from any to any":                            "[true]",
		"PERMIT  OUT ip from 192.0.2.10 7 to 239.1.1.1 5004\x00":   "[true]",
		"permit out udp from 192.0.2.9/24 to any 5000-5003, 5004 ": "[false true]",
		"permit out 17 from 192.0.2.11 to any":                     "[false]",
		"permit out 17 from any 8 to any":                          "[false]",
		"permit out 17 from ::/0 to ff3e::1 5004":                  "[false]",
	}

	for rule, want := range matchesByRule {
		var matches []bool
		for _, f := range check.Must(ParseFilters(rule)) {
			matches = append(matches, f.Matches(from, to))
		}
		check.Equal(t, rule, fmt.Sprint(matches), want)
	}

	malformed := []string{
		"",
		"17 from any to any",
		"deny out 17 from any to any",
		"permit in 17 from any to any",
		"permit out 6 from any to any",
		"permit out 17 from any",
		"permit out 17 from assigned to any",
		"permit out 17 from any to any 2-1",
		"permit out 17 from any to any 65536",
		"permit out 17 from any to any 1 frag",
	}

	for _, rule := range malformed {
		_, err := ParseFilters(rule)
		check.Is(t, rule, err, ErrMalformed)
	}

	_, err := ParseFilters("permit out 17 from any 1,2,3 to any 1" + strings.Repeat(",2", 10))
	check.Is(t, "33 filters", err, ErrLimit)
}

func FuzzFilters(f *testing.F) {
	f.Add("permit out 17 from 192.0.2.0/24 1-2 to ff3e::1 5004,5006")
	f.Fuzz(func(t *testing.T, rule string) {
		filters, _ := ParseFilters(rule)
		var stored []Filter
		check.OK(t, json.Unmarshal(check.Must(json.Marshal(filters)), &stored))
		check.Equal(t, "after storing", stored, filters)
	})
}

func TestRate(t *testing.T) {
	fec := &FEC{RepairPercent: 50, Streams: []Stream{{SymbolSize: 16}}}
	check.Equal(t, "no rate", fec.Rate(0), 0)
	check.Equal(t, "voice", fec.Rate(72_000), 127_000)
	check.Equal(t, "video", fec.Rate(1_000_000), 1_553_000)
	check.Equal(t, "the highest rate", fec.Rate(math.MaxUint32), math.MaxUint32)

	var none *FEC
	check.Equal(t, "without FEC", none.Rate(7), 7)
}
