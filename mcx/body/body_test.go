package body_test

import (
	"encoding/base64"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
)

const (
	mixed    = "multipart/mixed;boundary=b"
	typeInfo = "application/vnd.3gpp.mcptt-info+xml"
)

func full() *body.Body {
	return &body.Body{
		SDP: &subchannel.Description{
			Origin: netip.IPv6Loopback(),
			Lines:  []subchannel.Line{{Kind: subchannel.Application}},
		},
		Usage:    []usage.Info{{Announcements: []usage.Announcement{{Bearer: &usage.Bearer{TMGI: mcxtest.TMGI(1)}}}}},
		Location: &location.Info{Request: &location.Request{ID: "1"}},
		MIKEY:    []byte("\x00\r\n--\xff\r\n"),
		User:     "sip:o'neil&</mcpttURI>\r\n--b--@mc.example",
	}
}

func part(contentType, content string) string {
	return "\r\nContent-Type: " + contentType + "\r\n\r\n" + content + "\r\n"
}

func join(parts ...string) []byte { return []byte("--b" + strings.Join(parts, "--b") + "--b--") }

// These are indexes into the result of [parts].
const (
	sdpPart   = 0
	usagePart = 1
	infoPart  = 4
)

// parts returns those of [full], each with its headers: SDP, usage, location, MIKEY and mcptt-info.
func parts() []string {
	contentType, data, _ := full().Marshal() // Its parts are compared.
	_, boundary, _ := strings.Cut(contentType, "boundary=")
	all := strings.Split(string(data), "--"+boundary)
	return all[1 : len(all)-1]
}

func TestPartsComeInAnyOrder(t *testing.T) {
	list := parts()
	check.Equal(t, "the SDP's headers", list[sdpPart][:66],
		"\r\nContent-Type: application/sdp\r\nContent-Disposition: render\r\n\r\nv=")
	list = append(list, part("text/plain", "unknown"), "\r\n\r\nno type\r\n")
	for range 2 {
		for range list {
			list = append(list[1:], list[0])
			got := check.Must(body.Parse(`Multipart/Mixed; Boundary="b"`, join(list...), mcxtest.Home()))
			check.Equal(t, "read", got, full())
		}
		slices.Reverse(list)
	}
}

func TestOtherShapesOfBody(t *testing.T) {
	request := string(check.Must(full().Location.Marshal()))
	plain := string(join(part(location.MediaType, request)))
	withBareNewlines := strings.ReplaceAll("preamble\r\n"+plain, "\r\n", "\n")
	encoded := base64.StdEncoding.EncodeToString([]byte(request))
	inBase64 := string(join(part(location.MediaType+"\r\nContent-Transfer-Encoding: BASE64", encoded)))
	nested := "--a" + part(mixed, plain) + "--a--"

	contentTypes := map[string]string{
		request:          location.MediaType + "; charset=utf-8",
		withBareNewlines: mixed,
		inBase64:         mixed,
		nested:           "multipart/mixed;boundary=a",
	}
	for content, contentType := range contentTypes {
		got := check.Must(body.Parse(contentType, []byte(content), mcxtest.Home()))
		check.Equal(t, content, *got, body.Body{Location: full().Location})
	}
}

func TestTheUserInEverySpelling(t *testing.T) {
	_, info, _ := strings.Cut(parts()[infoPart], "\r\n\r\n")
	check.Contains(t, info,
		`<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params><mcptt-request-uri type="Normal"><mcpttURI>sip:o`)
	spellings := mcxtest.Spellings([]byte(info))
	spellings["no wrapper"] = []byte(strings.NewReplacer("<mcpttURI>", "", "</mcpttURI>", "").Replace(info))
	for how, spelling := range spellings {
		data := join(parts()[usagePart], part(typeInfo, string(spelling)))
		got := check.Must(body.Parse(mixed, data, mcxtest.Home()))
		check.Equal(t, how, got.User, full().User)
	}
}

func TestBadBodiesAreNamed(t *testing.T) {
	list := parts()
	nested := "--c" + part(mixed, string(join(list[usagePart]))) + "--c--"

	badBodies := map[string][]byte{
		"no part about":      join(list[sdpPart], list[infoPart]),
		"two parts of type":  join(list[usagePart], list[infoPart], list[infoPart]),
		"more than 16 parts": join(slices.Repeat([]string{list[usagePart]}, 17)...),
		"limit is 65536":     join(list[usagePart], part("text/plain", strings.Repeat("a", 64<<10))),
		"multipart:":         join(list...)[:200],
		"nested more than 2": []byte("--d" + part("multipart/mixed;boundary=c", nested) + "--d--"),
		"is encrypted":       join(list[usagePart], strings.Replace(list[infoPart], "Normal", "Encrypted", 1)),
		"location-info:":     join(part(location.MediaType, "<")),
		"sdp:":               join(list[usagePart], part(subchannel.MediaType, "none")),
		"usage-info:":        join(part(usage.TypeMBS, "<")),
	}
	for want, data := range badBodies {
		boundary := string(data[2]) // It is one letter, after the two hyphens.
		_, err := body.Parse("multipart/mixed;boundary="+boundary, data, mcxtest.Home())
		check.Contains(t, fmt.Sprint(err), want)
	}

	_, err := body.Parse("text/plain", []byte("hello"), mcxtest.Home())
	check.Is(t, "plain text", err, body.ErrUnsupported)
}

func FuzzParse(f *testing.F) {
	f.Add(mixed, join(parts()...))
	f.Fuzz(func(t *testing.T, contentType string, data []byte) {
		b, err := body.Parse(contentType, data, mcxtest.Home())
		if err != nil {
			return
		}
		if contentType, written, err := b.Marshal(); err == nil {
			again := check.Must(body.Parse(contentType, written, mcxtest.Home()))
			check.Equal(t, "user and key", body.Body{User: again.User, MIKEY: again.MIKEY},
				body.Body{User: b.User, MIKEY: b.MIKEY})
		}
	})
}
