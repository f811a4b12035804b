package mikey

import (
	"bytes"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

func TestTsharkReadsAnIMessage(t *testing.T) {
	tshark := need.Program(t, "tshark")
	p := newPair(someTime())
	key := NewKey(MuSiK)
	wrapped := check.Must(p.server.Wrap(key, alice, p.now))
	m := check.Must(parse(wrapped))

	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	const userLinkType = 147
	check.OK(t, w.WriteFileHeader(1<<16, userLinkType))
	check.OK(t, w.WritePacket(gopacket.CaptureInfo{
		Timestamp:     time.Now(),
		CaptureLength: len(wrapped),
		Length:        len(wrapped),
	}, wrapped))

	args := []string{"-n", "-r", "-", "-o", `uat:user_dlts:"User 0 (DLT=147)","mikey","0","","0",""`, "-T", "fields"}
	var want []string

	fields := []struct{ name, want string }{
		{"_ws.expert", ""},
		{"mikey.type", "26"},
		{"mikey.prf_func", "1"},
		{"mikey.csb_id", "0x" + key.ID().String()},
		{"mikey.t.ntp", "Jan 15, 2027 08:00:00.250000000 UTC"},
		{"mikey.rand.data", fmt.Sprintf("%x", key.random)},
		{"mikey.id.role", "1,2,6,7"},
		{"mikey.id.data", psi + "," + alice + ",kms.example,kms.example"},
		{"mikey.sp.encr_alg", "6"},
		{"mikey.sp.encr_len", "16"},
		{"mikey.sp.salt_len", "12"},
		{"mikey.sakke.params", "1"},
		{"mikey.sakke.idscheme", "2"},
		{"mikey.sakke.data", fmt.Sprintf("%x", m.sealed)},
		{"mikey.ext.type", "7"},
		{"mikey.sign.type", "2"},
		{"mikey.sign.data", fmt.Sprintf("%x", m.signature)},
	}
	for _, field := range fields {
		args = append(args, "-e", field.name)
		want = append(want, field.want)
	}

	cmd := exec.CommandContext(t.Context(), tshark, args...)
	cmd.Env = []string{"HOME=/nonexistent"}
	cmd.Stdin = &file
	cmd.Stderr = t.Output()
	output, err := cmd.Output()
	check.OK(t, err)
	check.Equal(t, "fields", strings.Split(strings.TrimSuffix(string(output), "\n"), "\t"), want)
}

// sample is well formed, though nobody has signed it.
func sample() []byte {
	m := message{id: 0x50000001, random: make([]byte, 16), identities: [10]string{roleInitiator: psi}}
	return append(m.signedPart(), m.signature[:]...)
}

func TestParse(t *testing.T) {
	replace := func(old, with string) []byte { return bytes.Replace(sample(), []byte(old), []byte(with), 1) }
	const header = "\x50\x00\x00\x01\x00\x01"

	// Each key is a part of the error, or else the crypto session that is read.
	messages := map[string][]byte{
		"session 7":            sample(),
		"session 1":            replace(header, "\x50\x00\x00\x01\x01\x00"+strings.Repeat("\x00", 9)),
		"session 9":            replace(header, "\x50\x00\x00\x01\x01\x02"+"\x09\x00\x01\x00"+"\x00\x01s"+"\x04spi."),
		"SRTP parameter 6":     replace("\x00\x12"+policy, "\x00\x04\x06\x02\x01\x00"),
		"type 2 and length 64": replace("\x20\x81", "\x20\x40"),
		"map type 3":           replace(header, "\x50\x00\x00\x01\x00\x03"),
		"not MIKEY-SAKKE":      replace("\x01\x1a", "\x01\x00"),
		"PRF 0":                replace("\x1a\x05\x01", "\x1a\x05\x00"),
		"is not NTP's":         replace(header+"\x0b\x00", header+"\x0b\x02"),
		"5 comes twice":        replace(header+"\x0b", header+"\x05"),
		"payload 99 stands":    replace(header+"\x0b", header+"\x63"),
		"RAND is shorter":      replace("\x0e\x10", "\x0e\x0f"),
		"SRTP parameter 0":     replace(policy[:6], "\x00\x01\x01\x01\x01\x10"),
		"policy is cut short":  replace(policy[15:], "\x14\x02\x10"),
		"parameter set 1":      replace("\x04\x01\x02\x01\x11", "\x04\x01\x01\x01\x11"),
		"not ECCSI's":          replace("\x20\x81", "\x00\x81"),
		"follow the signature": append(sample(), 0),
		"is missing":           slices.Concat([]byte("\x01\x1a\x04\x01"+header+"\x20\x81"), make([]byte, 129)),
		"longer than 8192":     make([]byte, maxMessage+1),
	}
	for want, b := range messages {
		m, err := parse(b)
		if err == nil {
			err = fmt.Errorf("session %d", m.session.id)
		}
		check.Contains(t, err.Error(), want)
	}

	for n := range sample() {
		_, err := parse(sample()[:n])
		check.Contains(t, fmt.Sprint(err), "cut short")
	}
}

// TS 33.180 E.4.3 has CS ID 7 for MCPTT and 9 for MCVideo, each with a policy of its own.
func TestTheSessionOfMCPTTIsKeyed(t *testing.T) {
	const (
		emptyMap = "\x50\x00\x00\x01" + "\x00\x01"
		mcvideo  = "\x09\x00\x01\x00\x00\x00\x00" // with policy 0
		mcptt    = "\x07\x00\x01\x01\x00\x00\x00" // with policy 1
		bothMap  = "\x50\x00\x00\x01" + "\x02\x02" + mcvideo + mcptt
		// The sample's policy has number 0, and gets keys of 32 octets.
		keyLength16, keyLength32 = "\x01\x01\x10\x04", "\x01\x01\x20\x04"
	)
	changed := strings.NewReplacer(emptyMap, bothMap, keyLength16, keyLength32).Replace(string(sample()))
	check.Equal(t, "CS ID", check.Must(parse([]byte(changed))).session.id, 7)

	withPolicy0 := strings.Replace(changed, mcptt, "\x07\x00\x01\x00\x00\x00\x00", 1)
	_, err := parse([]byte(withPolicy0))
	check.Contains(t, fmt.Sprint(err), "SRTP parameter 1")
}

// TS 33.180 E.1.2 has type 2 and length 32, and has the signature cover both.
func TestBothSignatureLengths(t *testing.T) {
	p := newPair(someTime())
	key := NewKey(MSCCK)
	expect := func(want string) {
		t.Helper()
		wrapped := check.Must(p.server.Wrap(key, alice, p.now))
		header := wrapped[len(wrapped)-129-2:][:2]
		check.Equal(t, "type and length", fmt.Sprintf("%x", header), want)
		check.Equal(t, "key", check.Must(p.client.Unwrap(wrapped, psi, p.now)).Key.ID(), key.ID())

		header[1] ^= 129 ^ 32
		_, err := p.client.Unwrap(wrapped, psi, p.now)
		check.Contains(t, fmt.Sprint(err), "signature is not that of")
	}

	expect("2081")
	p.server.SetSignatureLength32(true)
	expect("2020")
}

func FuzzParse(f *testing.F) {
	f.Add(sample())
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := parse(b)
		if err != nil || len(b) > maxMessage-64 {
			return
		}
		again := check.Must(parse(append(m.signedPart(), m.signature[:]...)))
		again.session = m.session // We list no crypto sessions.
		check.Equal(t, "written and read again", again, m)
	})
}
