package openapi

import (
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestCheckFindsEachKindOfMistake(t *testing.T) {
	// A request is its method, its path, its type of content and its body, with a space between them.
	const (
		create  = "POST /nmbsmf-mbssession/v1/mbs-sessions json "
		patch   = "PATCH /3gpp-mbs-session/v1/mbs-sessions/1 json-patch+json "
		session = `{"mbsSession":{"tmgiAllocReq":true,"serviceType":`
	)
	cases := []struct{ request, want string }{
		{create + session + `"BROADCAST"}}`, "<nil>"},
		{create + session + `"BRODCAST"}}`, "unknown value BRODCAST"},
		{create + session + `"BROADCAST","ingressTunAddReq":true}}`, "unknown member /mbsSession/ingressTunAddReq"},
		{create + session + `"BROADCAST","areaSessionId":1}}`, "unknown member /mbsSession/areaSessionId"},
		{
			create + session + `"BROADCAST","mbsServInfo":{"mbsMediaComps":{"1":{"mbsMedCompNum":1,"qos":{}}}}}}`,
			"unknown member /mbsSession/mbsServInfo/mbsMediaComps/1/qos",
		},
		{create + `{"mbsSession":{"serviceType":"BROADCAST"}}`, "doesn't match"},
		{patch + `[{"op":"replace","path":"/mbsFsaIdList","value":["000001"]}]`, "<nil>"},
		{patch + `[{"op":"replace","path":"/mbsFsaIdList","value":["1"]}]`, "regular expression"},
		{patch + `[{"op":"replace","path":"/mbsSession/dnn","value":"a"}]`, "cannot replace"},
		{"POST /nmbsmf-tmgi/v1/tmgi json " + `{"tmgiNumber":256}`, "at most 255"},
		{"POST /oauth2/token x-www-form-urlencoded grant_type=client_credentials&scope=a", "nfInstanceId"},
		{"DELETE /nmbsmf-tmgi/v1/tmgi?tmgiList=1 json ", "unknown parameter tmgiList"},
		{"GET /nmbsmf-tmgi/v1/tmgi json ", "no API"},
	}
	validator := new(Validator).Load(t)
	for _, c := range cases {
		parts := strings.SplitN(c.request, " ", 4)
		r := httptest.NewRequestWithContext(t.Context(), parts[0], parts[1], nil)
		r.Header.Set("Content-Type", "application/"+parts[2])
		err := validator.Check(r, []byte(parts[3]))
		check.Contains(t, fmt.Sprint(err), c.want)
	}
}
