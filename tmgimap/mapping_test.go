package tmgimap_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/tmgimap"
)

func ExampleMapping() {
	tmgi, _ := tmgimap.Parse("00010000F110")
	var m tmgimap.Mapping
	fmt.Println(m.IPv4(tmgi))
	fmt.Println(m.IPv6(tmgi))
	fmt.Println(m.TMGI(m.IPv4(tmgi)))
	// Output:
	// (10.0.241.16, 232.0.1.0)
	// (fd6d:6273::f110, ff3e::8000:100)
	// 000100-001-01 <nil>
}

func source(t *testing.T, plmn, addr string) tmgimap.Source {
	t.Helper()
	return tmgimap.Source{PLMN: parse(t, "000100-"+plmn).PLMN(), Addr: netip.MustParseAddr(addr)}
}

func operatorMapping(t *testing.T) tmgimap.Mapping {
	t.Helper()
	m, err := tmgimap.NewMapping(tmgimap.Options{
		IPv4Prefix: netip.MustParsePrefix("100.0.0.0/8"),
		IPv6Prefix: netip.MustParsePrefix("2001:db8::100:0/104"),
		Sources:    []tmgimap.Source{source(t, "001-01", "192.0.2.7")},
	})
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestOperatorSources(t *testing.T) {
	m := operatorMapping(t)
	channelsByTMGI := map[string]string{
		"000100-001-01":  "(192.0.2.7, 232.0.1.0) (2001:db8::100:f110, ff3e::8000:100)",
		"000100-001-001": "(100.0.17.0, 232.0.1.0) (2001:db8::100:1100, ff3e::8000:100)",
		"A1B2C3-310-410": "(100.19.0.20, 232.161.178.195) (2001:db8::113:14, ff3e::80a1:b2c3)",
	}
	for text, want := range channelsByTMGI {
		got := fmt.Sprint(m.IPv4(parse(t, text)), m.IPv6(parse(t, text)))
		if got != want {
			t.Errorf("%s maps to %s, want %s", text, got, want)
		}
	}
}

func TestEveryChannelMapsBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, m := range []tmgimap.Mapping{{}, operatorMapping(t)} {
		for range 2000 {
			mnc := fmt.Sprintf("%03d", random.IntN(1000))[random.IntN(2):]
			want := parse(t, fmt.Sprintf("%06X-%03d-%s", random.IntN(1<<24), 1+random.IntN(999), mnc))
			for _, c := range []tmgimap.Channel{m.IPv4(want), m.IPv6(want)} {
				got, err := m.TMGI(c)
				if err != nil || got != want {
					t.Fatalf("%s maps to %s and back to %s, %v", want, c, got, err)
				}
			}
		}
	}
}

func TestForeignChannels(t *testing.T) {
	m := operatorMapping(t)
	channels := map[string]struct{ source, group string }{
		"group outside the SSM range":    {"192.0.2.7", "239.0.1.0"},
		"source outside the prefix":      {"10.0.241.16", "232.0.1.0"},
		"source that is not BCD":         {"100.171.0.0", "232.0.1.0"},
		"computed source of named PLMN":  {"100.0.241.16", "232.0.1.0"},
		"source of the other IP version": {"192.0.2.7", "ff3e::8000:100"},
	}

	for why, c := range channels {
		channel := tmgimap.Channel{Source: netip.MustParseAddr(c.source), Group: netip.MustParseAddr(c.group)}
		if got, err := m.TMGI(channel); err == nil {
			t.Errorf("%s: mapped to %s", why, got)
		}
	}
}

func TestRefusedOptions(t *testing.T) {
	sources := func(s ...tmgimap.Source) tmgimap.Options { return tmgimap.Options{Sources: s} }
	cases := map[string]tmgimap.Options{
		"too long":            {IPv4Prefix: netip.MustParsePrefix("10.0.0.0/16")},
		"host bits":           {IPv4Prefix: netip.MustParsePrefix("10.1.0.0/8")},
		"loopback":            {IPv4Prefix: netip.MustParsePrefix("127.0.0.0/8")},
		"multicast":           {IPv6Prefix: netip.MustParsePrefix("ff3e::/104")},
		"wrong version":       {IPv6Prefix: netip.MustParsePrefix("10.0.0.0/8")},
		"shared source":       sources(source(t, "001-01", "192.0.2.7"), source(t, "001-02", "192.0.2.7")),
		"two sources":         sources(source(t, "001-01", "192.0.2.7"), source(t, "001-01", "192.0.2.8")),
		"another PLMN's":      sources(source(t, "001-02", "10.0.241.16")),
		"multicast as source": sources(source(t, "001-01", "232.0.0.1")),
	}

	for why, options := range cases {
		if _, err := tmgimap.NewMapping(options); err == nil {
			t.Errorf("%s: accepted", why)
		}
	}
}
