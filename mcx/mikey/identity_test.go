package mikey

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/kms"
)

const (
	psi   = "sip:mbms@mc.example"
	alice = "sip:alice@mc.example"
	// unmap is an Unmap Group To Bearer.
	unmap = "\x81\xcc\x00\x08\x0a\x0b\x0c\x0dMCMC\x02\x13sip:fire@mc.example\x00\x00\x00"
)

// pair is a server and a client of one KMS.
type pair struct {
	kms            *kms.Server
	server, client *Identity
	now            time.Time
}

func newPair(now time.Time, more ...time.Time) pair {
	p := pair{kms: kms.New("kms.example"), now: now}
	issue := func(uri string) *Identity {
		return check.Must(NewIdentity(uri, p.kms.Certificate(), p.kms.Keys(uri, append(more, now)...)))
	}
	p.server = issue(psi)
	p.client = issue(alice)
	return p
}

func someTime() time.Time { return time.Unix(1800000000, 250e6) }

// signed returns a message of the server, changed before it is signed.
func (p pair) signed(key *Key, change func(*message)) []byte {
	wrapped := check.Must(p.server.Wrap(key, alice, p.now))
	m := check.Must(parse(wrapped))
	change(m)
	signature := p.server.sets[0].signer.Sign(m.signedPart())
	return append(m.signedPart(), signature[:]...)
}

func TestDelivery(t *testing.T) {
	p := newPair(someTime())
	unwrap := func(b []byte, err error) Delivery {
		wrapped := check.Must(b, err)
		return check.Must(p.client.Unwrap(wrapped, psi, p.now.Add(4*time.Minute)))
	}
	mscck := NewKey(MSCCK)
	musik := NewKey(MuSiK)
	packet := check.Must(mscck.Protect([]byte(unmap)))

	t.Run("a key opens its packets, once", func(t *testing.T) {
		d := unwrap(p.server.Wrap(mscck, alice, p.now))
		check.Equal(t, "delivery", fmt.Sprint(d.Key.ID(), d.Key.ID().Purpose(), d.Revoked, d.Sent),
			fmt.Sprint(mscck, 5, false, p.now))
		check.Equal(t, "packet", string(check.Must(d.Key.Open(packet))), unmap)
		_, err := unwrap(p.server.Wrap(mscck, alice, p.now)).Key.Open(packet)
		check.Contains(t, fmt.Sprint(err), "duplicated")
	})
	t.Run("a MuSiK has a status", func(t *testing.T) {
		check.Equal(t, "revoked", unwrap(p.server.Wrap(musik, alice, p.now)).Revoked, false)
		check.Equal(t, "revoked", unwrap(p.server.Revoke(musik, alice, p.now)).Revoked, true)
		inClear := p.signed(musik, func(m *message) { m.parameters = []byte{6, 0, 0, 0, 2} })
		check.Equal(t, "revoked in clear", unwrap(inClear, nil).Revoked, true)
	})

	s := p.server.sets[0]
	hidden := func(from string) func(*message) {
		return func(m *message) {
			m.identities = [10]string{
				roleInitiatorUID: string(s.kms.uid(from, s.period)),
				roleResponderUID: string(s.kms.uid(alice, s.period)),
			}
		}
	}
	t.Run("identities may be hidden", func(t *testing.T) {
		check.Equal(t, "key", unwrap(p.signed(mscck, hidden(psi)), nil).Key.ID(), mscck.ID())
	})

	good := check.Must(p.server.Wrap(mscck, alice, p.now))
	wrap := func(from *Identity, to string, shift time.Duration) []byte {
		return check.Must(from.Wrap(mscck, to, p.now.Add(shift)))
	}
	clearInitiator := func(m *message) { m.identities[roleInitiator] = "" }
	changeKMS := func(m *message) { m.identities[roleInitiatorKMS] = "x" }
	cutParameters := func(m *message) { m.parameters = m.parameters[:20] }

	refused := map[string]struct {
		message []byte
		want    string
	}{
		"another initiator":        {wrap(p.client, alice, 0), `the initiator is "sip:alice@mc.example", not ` + psi},
		"another hidden initiator": {p.signed(mscck, hidden(alice)), "the initiator is"},
		"no initiator":             {p.signed(mscck, clearInitiator), "names no initiator"},
		"another responder":        {wrap(p.server, psi, 0), "the responder is"},
		"another KMS":              {p.signed(mscck, changeKMS), "initiator's KMS"},
		"a KMS of the same name":   {wrap(newPair(p.now).server, alice, 0), "signature is not that of"},
		"too old":                  {wrap(p.server, alice, -301*time.Second), "5m1s from ours"},
		"too new":                  {wrap(p.server, alice, 301*time.Second), "5m1s from ours"},
		"damaged secret":           {p.signed(mscck, func(m *message) { m.sealed[270]++ }), "damaged"},
		"a MuSiK with no status":   {p.signed(musik, func(m *message) { m.parameters = nil }), "no status"},
		"damaged parameters":       {p.signed(musik, cutParameters), "cannot be decrypted"},
	}
	for name, c := range refused {
		t.Run(name, func(t *testing.T) {
			_, err := p.client.Unwrap(c.message, psi, p.now)
			check.Contains(t, fmt.Sprint(err), c.want)
		})
	}
	t.Run("every octet is covered", func(t *testing.T) {
		for i := range good {
			changed := slices.Clone(good)
			changed[i] ^= 1 << (i % 8)
			if _, err := p.client.Unwrap(changed, psi, p.now); err == nil {
				t.Errorf("accepted with octet %d changed", i)
			}
		}
	})
}

// TS 24.379 14.3.4 has the UID in the IDRi, and TS 33.180 F.2.1.1 has it in base64.
func TestOtherFormsOfAUID(t *testing.T) {
	p := newPair(someTime())
	s := p.server.sets[0]
	key := NewKey(MSCCK)
	wrapped := p.signed(key, func(m *message) {
		m.identities = [10]string{
			roleInitiator:    string(s.kms.uid(psi, s.period)),
			roleResponderUID: base64.StdEncoding.EncodeToString(s.kms.uid(alice, s.period)),
		}
	})
	check.Equal(t, "key", check.Must(p.client.Unwrap(wrapped, psi, p.now)).Key.ID(), key.ID())
}

// The first release's server sends it so.
func TestAnMSCCKNeedsNoStatus(t *testing.T) {
	p := newPair(someTime())
	wrapped := p.signed(NewKey(MSCCK), func(m *message) { m.parameters = nil })
	check.Equal(t, "revoked", check.Must(p.client.Unwrap(wrapped, psi, p.now)).Revoked, false)
}

// NTP's seconds wrap within the first of these periods.
func TestKeyPeriods(t *testing.T) {
	wrap := time.Unix(1<<32-ntpEpoch, 0)
	p := newPair(wrap, wrap.Add(kms.Period))
	key := NewKey(MSCCK)
	end := p.server.Expiry(wrap)
	border := end.Add(-kms.Period)
	check.Equal(t, "the first period holds the wrap", border.After(wrap) && border.Before(wrap.Add(kms.Period)), true)

	var keys []*Key
	deliveries := []struct{ sent, received time.Time }{
		{sent: wrap.Add(-time.Second), received: wrap},
		{sent: border, received: border.Add(-time.Second)},
	}
	for _, times := range deliveries {
		wrapped := check.Must(p.server.Wrap(key, alice, times.sent))
		d := check.Must(p.client.Unwrap(wrapped, psi, times.received))
		check.Equal(t, "sent", d.Sent.Unix(), times.sent.Unix())
		keys = append(keys, d.Key)
	}
	check.Equal(t, "one key in both periods", keys[0] == keys[1], true)

	_, err := p.server.Wrap(key, alice, end)
	check.Contains(t, fmt.Sprint(err), "has no key set for 2036-")
	check.Contains(t, fmt.Sprint(p.server.Update(p.kms.Certificate())), "no KmsKeySet")
	check.Equal(t, "expiry after a refused update", p.server.Expiry(wrap), end)
	// The KMS changes its master keys with the period.
	next := kms.New("kms.example")
	check.OK(t, p.server.Update(p.kms.Certificate(), next.Certificate(), next.Keys(psi, end)))
	check.Equal(t, "expiry", p.server.Expiry(end), end.Add(kms.Period))
}

// The values are those of TS 33.180 F.2.1.2.
func TestUID(t *testing.T) {
	c := &certificate{uri: "kms.example.org", period: 2592000}
	uid := c.uid("sip:user@example.org", 1388)
	check.Equal(t, "UID", base64.StdEncoding.EncodeToString(uid), "OoH7FMOx0P5DycV3EE1VptgXiL/S8JdDxFV3RqWgNTs=")
	set := keySet{kms: c, period: 1388}
	check.Equal(t, "in period 1388", set.covers(time.Date(2014, 1, 26, 10, 7, 14, 0, time.UTC)), true)
}

// The times have the form of those in TS 33.180 D.3.4.
func TestValidity(t *testing.T) {
	server := kms.New("kms.example")
	both := string(server.Certificate()) + string(server.Keys(alice, someTime()))
	cases := []struct{ before, element, want string }{
		{"<UserIdFormat>", "<ValidTo>2025-01-26T23:59:59</ValidTo>", "KmsCertificate was valid only until 2025-01-26"},
		{"<KeyPeriodNo>", "<ValidFrom>2027-01-15T08:00:01Z</ValidFrom>", "KmsKeySet is valid only from 2027-01-15"},
		{"<KeyPeriodNo>", "<ValidFrom>2027-01-15T09:00:00+01:00</ValidFrom>", "<nil>"},
		{"<KeyPeriodNo>", "<ValidTo>soon</ValidTo>", "<nil>"},
	}
	for _, c := range cases {
		document := strings.Replace(both, c.before, c.element+c.before, 1)
		identity := check.Must(NewIdentity(alice, []byte(document)))
		check.Contains(t, fmt.Sprint(identity.CheckValidity(someTime())), c.want)
	}
}

func TestKeyMaterial(t *testing.T) {
	server := kms.New("kms.example")
	both := string(server.Certificate()) + string(server.Keys(alice, someTime()))
	between := func(text, name string) string {
		before := text[:strings.LastIndex(text, "</"+name+">")]
		return before[strings.LastIndex(before, ">")+1:]
	}
	set := func(name, value string) string {
		return strings.ReplaceAll(both, ">"+between(both, name)+"</"+name, ">"+value+"</"+name)
	}
	others := string(server.Keys(psi, someTime()))
	loosely := strings.NewReplacer("UTF-8", "UTF-16", "<KmsUri>", "<KmsUri>\r\n ", "Key>04", "Key>\n04 ",
		"UserIdFormat", "UserIDFormat")
	revoked := strings.Replace(both, "<UserID>", "<Revoked>true</Revoked><UserID>", 1)

	documents := map[string]string{
		"<nil>": "\ufeff\n" + loosely.Replace(both+others),

		"document 1: holds no":                   "",
		"document 1: XML syntax error on line":   both[:len(both)/2],
		"larger than":                            both + strings.Repeat(" ", maxDocument),
		"more than 64":                           strings.Repeat(both, 33),
		`no KmsCertificate is for "kms.example"`: string(server.Keys(alice, someTime())),
		"has the UserUri":                        set("UserUri", psi),
		"that is not revoked":                    revoked,
		"UserIdFormat is not 2":                  set("UserIdFormat", "1"),
		"UserKeyPeriod is not a whole number":    set("UserKeyPeriod", "0"),
		"PubEncKey: not":                         set("PubEncKey", "04"),
		"PubAuthKey: not":                        set("PubAuthKey", "00"),
		"must be decrypted first":                set("UserDecryptKey", "<EncryptedKey>AAAA</EncryptedKey>"),
		"UserSigningKeySSK: not issued":          set("KeyPeriodNo", "7"),
		"UserDecryptKey: not issued":             set("UserDecryptKey", between(others, "UserDecryptKey")),
	}
	for want, document := range documents {
		_, err := NewIdentity(alice, []byte(document))
		check.Contains(t, fmt.Sprint(err), want)
	}
}

func FuzzKeyMaterial(f *testing.F) {
	server := kms.New("kms.example")
	f.Add(server.Certificate())
	f.Add(server.Keys(alice, someTime()))
	f.Fuzz(func(t *testing.T, document []byte) {
		sets, err := readKeySets(alice, [][]byte{document})
		if (err == nil) == (len(sets) == 0) {
			t.Fatalf("%d sets, and error %v", len(sets), err)
		}
	})
}

func BenchmarkIMessage(b *testing.B) {
	p := newPair(someTime())
	key := NewKey(MSCCK)
	wrapped := check.Must(p.server.Wrap(key, alice, p.now))
	b.Run("first", func(b *testing.B) {
		for b.Loop() {
			check.Must(p.server.Wrap(NewKey(MSCCK), alice, p.now))
		}
	})
	b.Run("again", func(b *testing.B) {
		for b.Loop() {
			check.Must(p.server.Wrap(key, alice, p.now))
		}
	})
	b.Run("unwrap", func(b *testing.B) {
		for b.Loop() {
			check.Must(p.client.Unwrap(wrapped, psi, p.now))
		}
	})
}
