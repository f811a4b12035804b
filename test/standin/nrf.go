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
	Priority  int                `json:"priority,omitempty"`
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
	switch nfType {
	case "MB_SMF":
		return []string{"nmbsmf-tmgi", "nmbsmf-mbssession"}
	case "NEF":
		return []string{"3gpp-mbs-tmgi", "3gpp-mbs-session"}
	case "NRF":
		return []string{"nnrf-nfm", "nnrf-disc"}
	default:
		return nil
	}
}

func (c *Core) discover(r call) reply {
	type result struct {
		Validity  int       `json:"validityPeriod"`
		Instances []Profile `json:"nfInstances"`
	}
	nfType := r.URL.Query().Get("target-nf-type")
	if r.URL.Query().Get("requester-nf-type") != "MBSF" || servicesOf(nfType) == nil {
		return c.rejectMalformed(r, "a wrong NF type")
	}
	if c.options.Unlisted {
		return answer(http.StatusOK, result{Instances: []Profile{}})
	}
	if c.listed != nil {
		return answer(http.StatusOK, result{Validity: 30, Instances: c.listed})
	}
	return answer(http.StatusOK, result{Validity: 30, Instances: []Profile{c.ownProfile(nfType)}})
}

// AsInstance describes the core as an MB-SMF whose ID ends in its priority.
func (c *Core) AsInstance(priority int) Profile {
	c.mu.Lock()
	defer c.mu.Unlock()
	profile := c.ownProfile("MB_SMF")
	profile.ID = fmt.Sprintf("00000000-0000-4000-8000-%012d", priority)
	profile.Priority = priority
	return profile
}

// List has the NRF find these instances, in place of the core itself.
func (c *Core) List(instances ...Profile) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.listed = append([]Profile{}, instances...)
}

// ownProfile describes the core's first listener as an MB-SMF or a NEF.
func (c *Core) ownProfile(nfType string) Profile {
	scheme, host, _ := strings.Cut(c.root, "://")
	at := netip.MustParseAddrPort(host)
	profile := Profile{
		ID:       "00000000-0000-4000-8000-000000000001",
		Type:     nfType,
		Status:   "REGISTERED",
		Services: map[string]service{},
	}
	if at.Addr().Is6() {
		profile.IPv6 = []string{at.Addr().String()}
	} else {
		profile.IPv4 = []string{at.Addr().String()}
	}
	for _, name := range servicesOf(nfType) {
		profile.Services[name] = service{
			ID:        name,
			Name:      name,
			Versions:  []map[string]string{{"apiVersionInUri": "v1", "apiFullVersion": "1.0.0"}},
			Scheme:    scheme,
			Status:    "REGISTERED",
			Endpoints: []map[string]uint16{{"port": at.Port()}},
		}
	}
	return profile
}

func (c *Core) token(r call) reply {
	form, err := url.ParseQuery(string(r.body))
	identifiesClient := form.Get("grant_type") == "client_credentials" && form.Get("nfInstanceId") != ""
	scopes := strings.Split(form.Get("scope"), " ")
	isForeign := func(scope string) bool {
		serviceName, _, _ := strings.Cut(scope, ":")
		return !slices.Contains(servicesOf(form.Get("targetNfType")), serviceName)
	}
	if err != nil || !identifiesClient || slices.ContainsFunc(scopes, isForeign) {
		return c.rejectMalformed(r, "a bad request for a token")
	}
	token := rand.Text()
	c.tokens[token] = scopes
	body := fmt.Appendf(nil, `{"access_token":%q,"token_type":"Bearer","expires_in":3600}`, token)
	return reply{status: http.StatusOK, body: body}
}

func (c *Core) register(r call) reply {
	profile, err := decodeStrictly[Profile](r.body)
	isRegisteredMBSF := profile.Type == "MBSF" && profile.Status == "REGISTERED"
	if err != nil || profile.ID != r.PathValue("id") || !isRegisteredMBSF {
		return c.rejectMalformed(r, fmt.Sprint("a bad profile: ", err))
	}
	profile.Heartbeat = 1
	c.profiles[profile.ID] = profile
	return answer(http.StatusCreated, profile)
}

func (c *Core) heartbeat(r call) reply {
	if string(r.body) != `[{"op":"replace","path":"/nfStatus","value":"REGISTERED"}]` {
		return c.rejectMalformed(r, "not a heartbeat")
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
