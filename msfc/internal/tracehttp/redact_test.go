package tracehttp

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func bodyWith(content string) *body { return &body{content: []byte(content), length: len(content)} }

func TestWhatIsShownOfABody(t *testing.T) {
	const form = "application/x-www-form-urlencoded"
	cases := []struct{ contentType, content, want string }{
		{content: `{"tac":"01","sst":1,"a":true,"b":null}`, want: `{"tac":"01","sst":1,"a":true,"b":null}`},
		{content: `{"new":"S","pins":[1234]}`, want: `{"new":"redacted","pins":["redacted"]}`},
		{content: `{"signingKey":{"type":"S"}}`, want: `{"signingKey":{"type":"redacted"}}`},
		{content: `{"scope":"x abcd","id_token":"abcd"}`, want: `{"scope":"x redacted","id_token":"redacted"}`},
		{content: `[{"path":"/nfStatus","value":"UP"}]`, want: `[{"path":"/nfStatus","value":"UP"}]`},
		{content: `[{"path":"/new","value":"S"}]`, want: `[{"path":"/new","value":"redacted"}]`},
		{content: `"S"`, want: `"redacted"`},
		{content: `{"access_token":"S"`},
		{contentType: "text/html", content: "<p>S</p>"},
		{contentType: form, content: "client_assertion=S&scope=a&S", want: "client_assertion=redacted&scope=a"},
	}
	for _, c := range cases {
		shown, comment := new(redactor).body(http.Header{"Content-Type": {c.contentType}}, bodyWith(c.content))
		check.Equal(t, c.content, string(shown), c.want)
		check.Equal(t, c.content+" has a comment", comment != "", c.want == "")
	}
}

func TestWhatIsShownOfAText(t *testing.T) {
	var r redactor
	request := &http.Request{Header: http.Header{"Cookie": {"id=c00kie; a=1"}, "X-Api-Key": {"k3y-k3y"}}}
	request.SetBasicAuth("msf", "p%2Bw")
	r.learnHeader(request.Header)

	cases := map[string]string{
		"bad p+w, p%2Bw, c00kie and k3y-k3y":       "bad redacted, redacted, redacted and redacted",
		"https://me:S@core/a?key=S&nfType=NEF&S#S": "https://redacted@core/a?key=redacted&nfType=NEF&redacted#redacted",
		"not Bearer S.S nor eyJS.S.S":              "not Bearer redacted nor redacted",
		"/msf-notify/v1/tmgis/%41S":                "/msf-notify/v1/tmgis/redacted-" + labelOf("%41S"),
		strings.Repeat("A2", 13):                   "redacted-" + labelOf(strings.Repeat("A2", 13)),
		"00000000-0000-4000-8000-000000000001":     "00000000-0000-4000-8000-000000000001",
	}
	for text, want := range cases {
		check.Equal(t, text, r.text(text), want)
	}
	check.Equal(t, "a new header", r.header("3gpp-sbi-client-credentials", "S"), redacted)
}

func labelOf(secret string) string {
	digest := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(digest[:3])
}

func FuzzJSON(f *testing.F) {
	f.Add(`{"detail":"a?b=c","x":[1,{"value":2}],"token":"abcd"}`)
	f.Add(strings.Repeat("[", 2*maxDepth) + strings.Repeat("]", 2*maxDepth))
	f.Add(strings.Repeat(`{"a":`, 2*maxDepth) + "1" + strings.Repeat("}", 2*maxDepth))
	f.Fuzz(func(t *testing.T, document string) {
		const secret = "S3CR3T"
		if !json.Valid([]byte(document)) || strings.ContainsAny(document, `S\`) {
			return
		}
		shown := new(redactor).json([]byte(`{"other":` + document + `,"new":["` + secret + `"]}`))
		check.Equal(t, string(shown)+" is valid", json.Valid(shown), true)
		check.Equal(t, string(shown)+" has the secret", bytes.Contains(shown, []byte(secret)), false)
	})
}
