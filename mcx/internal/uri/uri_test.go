package uri

import (
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestNothingCanLeaveAnIdentity(t *testing.T) {
	keys := map[string]string{
		"SIP:Alice@MC.Example;gr=urn:uuid:1": "sip:Alice@mc.example",
		"sips:+1;a=b@[2001:DB8::1]:5061":     "sips:+1;a=b@[2001:db8::1]:5061",
		"sip:mc.example":                     "sip:mc.example",
	}
	for text, key := range keys {
		check.Equal(t, text, Key(check.Must(Parse(text))), key)
	}

	invalid := []string{
		"",
		"alice",
		"tel:+1",
		"sip:",
		"sip:a@b\n",
		"sip:a@b\r\nRoute: x",
		"sip:a@b>, <sip:c@d",
		"sip:a b@c",
		`sip:"a"@b`,
		"sip:a@b?Route=x",
		"sip:a:secret@b",
		"sip:a@b@c",
		"sip:é@b",
		"sip:" + strings.Repeat("a", 250) + "@b",
	}
	for _, text := range invalid {
		if _, err := Parse(text); err == nil {
			t.Errorf("%q is taken", text)
		}
	}
}

func TestIdentitiesInAHeader(t *testing.T) {
	headers := map[string][]string{
		"<sip:a@b>":                           {"sip:a@b"},
		" sip:a@b;tag=1":                      {"sip:a@b"},
		"Engine One <sip:a@b;user=phone>;x=y": {"sip:a@b;user=phone"},
		"<tel:+1>, <sip:a,1@b>,sip:c@d":       {"sip:a,1@b", "sip:c@d"},
		`"<sip:x@y>, \" <sip:x@y>" <sip:a@b>`: {"sip:a@b"},
		`"sip:x@y"`:                           nil,
		`<sip:a@b>, "open`:                    nil,
		"<sip:a@b":                            nil,
		"":                                    nil,
	}
	for value, want := range headers {
		check.Equal(t, value, InHeader(value), want)
	}
}

func FuzzInHeader(f *testing.F) {
	f.Add(`"A, \"B\"" <sip:a@b;c>, tel:+1`)
	f.Fuzz(func(t *testing.T, value string) {
		for _, found := range InHeader(value) {
			check.Equal(t, "in a header of its own", InHeader("<"+found+">"), []string{found})
		}
	})
}
