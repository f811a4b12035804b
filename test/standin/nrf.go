package standin

import (
	"crypto/rand"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// Profile is an NFProfile.
type Profile struct {
	ID        string             `json:"nfInstanceId"`
	Type      string             `json:"nfType"`
	Status    string             `json:"nfStatus"`
	Heartbeat int                `json:"heartBeatTimer,omitempty"`
	PLMNs     []PLMN             `json:"plmnList,omitempty"`
	IPv4      []string           `json:"ipv4Addresses,omitempty"`
	IPv6      []string           `json:"ipv6Addresses,omitempty"`
	Services  map[string]service `json:"nfServiceList,omitempty"`
}

type service struct {
	ID        string              `json:"serviceInstanceId"`
	Name      string              `json:"serviceName"`
	Versions  []map[string]string `json:"versions"`
	Scheme    string              `json:"scheme"`
	Status    string              `json:"nfServiceStatus"`
	Endpoints []map[string]uint16 `json:"ipEndPoints"`
}

// Registered lists the functions that have registered with the NRF.
func (c *Core) Registered() []Profile {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Values(c.profiles))
}

// RestartNRF forgets the registrations and the tokens.
func (c *Core) RestartNRF() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.profiles)
	clear(c.tokens)
}

func servicesOf(nfType string) []string {
	return map[string][]string{"MB_SMF": {"nmbsmf-tmgi", "nmbsmf-mbssession"}, "NEF": {"3gpp-mbs-tmgi", "3gpp-mbs-session"}}[nfType]
}

func (c *Core) discover(r call) reply {
	type result struct {
		Validity  int       `json:"validityPeriod"`
		Instances []Profile `json:"nfInstances"`
	}
	nfType := r.URL.Query().Get("target-nf-type")
	if r.URL.Query().Get("requester-nf-type") != "MBSF" || servicesOf(nfType) == nil {
		return c.mistake(r, "a wrong NF type")
	}
	if c.o.Unlisted {
		return answer(http.StatusOK, result{Instances: []Profile{}})
	}
	scheme, host, _ := strings.Cut(c.root, "://")
	at := netip.MustParseAddrPort(host)
	p := Profile{ID: "00000000-0000-4000-8000-000000000001", Type: nfType, Status: "REGISTERED", IPv4: []string{at.Addr().String()}, Services: map[string]service{}}
	if at.Addr().Is6() {
		p.IPv4, p.IPv6 = nil, p.IPv4
	}
	for _, name := range servicesOf(nfType) {
		p.Services[name] = service{name, name, []map[string]string{{"apiVersionInUri": "v1", "apiFullVersion": "1.0.0"}}, scheme, "REGISTERED", []map[string]uint16{{"port": at.Port()}}}
	}
	return answer(http.StatusOK, result{30, []Profile{p}})
}

func (c *Core) token(r call) reply {
	form, err := url.ParseQuery(string(r.body))
	if err != nil || form.Get("grant_type") != "client_credentials" || form.Get("nfInstanceId") == "" || form.Get("scope") != strings.Join(servicesOf(form.Get("targetNfType")), " ") {
		return c.mistake(r, "a bad request for a token")
	}
	token := rand.Text()
	c.tokens[token] = true
	return reply{status: http.StatusOK, body: fmt.Appendf(nil, `{"access_token":%q,"token_type":"Bearer","expires_in":3600}`, token)}
}

func (c *Core) register(r call) reply {
	p, err := strictly[Profile](r.body)
	if err != nil || p.ID != r.PathValue("id") || p.Type != "MBSF" || p.Status != "REGISTERED" {
		return c.mistake(r, fmt.Sprint("a bad profile: ", err))
	}
	p.Heartbeat = 1
	c.profiles[p.ID] = p
	return answer(http.StatusCreated, p)
}

func (c *Core) heartbeat(r call) reply {
	if string(r.body) != `[{"op":"replace","path":"/nfStatus","value":"REGISTERED"}]` {
		return c.mistake(r, "not a heartbeat")
	}
	if _, known := c.profiles[r.PathValue("id")]; !known {
		return problem(http.StatusNotFound, "")
	}
	return reply{status: http.StatusNoContent}
}

func (c *Core) deregister(r call) reply {
	delete(c.profiles, r.PathValue("id"))
	return reply{status: http.StatusNoContent}
}
