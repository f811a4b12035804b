package core

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// parseURL reads the address of an HTTP service.
func parseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.ContainsAny(text, "?#@ ") {
		return nil, fmt.Errorf("%q is not a URL such as http://192.0.2.3:7777 or https://core.example.net", text)
	}
	if u.User != nil {
		return nil, errors.New("a URL cannot hold a user name or password")
	}
	if _, err := config.Number[uint16](1, 65535)(u.Port()); err != nil && u.Port() != "" {
		return nil, fmt.Errorf("port: %w", err)
	}
	return u, nil
}

// parseRoot reads an apiRoot, to which the names of services are added.
func parseRoot(text string) (*url.URL, error) {
	u, err := parseURL(strings.TrimRight(text, "/"))
	if err == nil && (strings.Contains(u.Path, "/nmbsmf-") || strings.Contains(u.Path, "/3gpp-mbs-") || strings.Contains(u.Path, "/nnrf-")) {
		err = errors.New("give only the apiRoot, without the name of a service")
	}
	return u, err
}

func parseUUID(text string) (string, error) {
	id, err := uuid.Parse(text)
	if err != nil {
		return "", fmt.Errorf("%q is not a UUID", text)
	}
	return id.String(), nil
}

// checkSecure refuses a tls section that its URL would leave unused.
func checkSecure(s *config.Section, u *url.URL) {
	if u != nil && u.Scheme == "http" && s.Get("tls").IsSet() {
		s.Get("tls").Fail("needs a url that starts with https")
	}
}

func (c *fileConfig) readNRF(n config.Node) {
	if !n.IsSet() {
		return
	}
	s := n.Section()
	o := &c.NRF
	o.URL, o.TLS, o.PLMN = config.Value(s.Need("url"), parseRoot, nil), config.TLS(s.Get("tls"), false), c.shared.PLMN
	o.InstanceID = config.Value(s.Get("instance_id"), parseUUID, "")
	c.Register = config.Value(s.Get("register"), config.Bool, true)
	c.hasNRF = true
	checkSecure(s, o.URL)
}

func (c *fileConfig) readSBI(s *config.Section) {
	e := &c.Endpoint
	e.Listen = config.Value(s.Get("listen"), func(text string) (netip.AddrPort, error) {
		e.Off = strings.EqualFold(text, "off")
		if e.Off {
			return netip.AddrPort{}, nil
		}
		return config.ListenAddr(text)
	}, netip.AddrPort{})
	e.URL, e.TLS = config.Value(s.Get("url"), parseRoot, nil), config.TLS(s.Get("tls"), true)
	checkSecure(s, e.URL)
	if s.Get("url").IsSet() || e.TLS != nil {
		s.Need("listen")
	}
	if e.Listen.Addr().IsUnspecified() && !s.Get("url").IsSet() {
		s.Get("listen").Fail("a core cannot call a wildcard; add sbi.url")
	}
}

// ReadTarget implements [target.Config].
func (c *fileConfig) ReadTarget(s *config.Section, t *target.Target) {
	// A 5G radio compresses for itself, and an MB-UPF drops what is not IP.
	t.ROHC = config.Value(s.Get("rohc"), config.Bool, false)
	o := TargetOptions{Name: t.Name, SAIs: t.SAIs, FEC: t.FEC, Client: c.readProducer(s)}
	if t.Type == nefType {
		o.AFID = config.Value(s.Get("af_id"), config.Text, "msf")
	}
	o.BySSM = config.Value(s.Get("session_id"), config.OneOf("tmgi", "ssm"), "tmgi") == "ssm"
	services := []string{"broadcast", "multicast"}
	addresses := []string{"keep", "mapped"}
	if o.BySSM {
		services = services[1:]
		addresses = addresses[1:]
	}
	o.Multicast = config.Value(s.Get("service"), because("with session_id: ssm", o.BySSM, config.OneOf(services...)), services[0]) == "multicast"
	if config.Value(s.Get("delivery"), config.OneOf("tunnel", "multicast"), "tunnel") == "multicast" {
		target.ReadMulticastExit(s, t)
	} else {
		t.Exit.Mapped = config.Value(s.Get("addresses"), because("with session_id: ssm", o.BySSM, config.OneOf(addresses...)), addresses[0]) == "mapped"
		if s.Get("interface").IsSet() {
			s.Get("interface").Fail("needs delivery: multicast")
		}
	}
	o.Exit, o.IPv6 = t.Exit, config.Value(s.Get("ip_version"), config.OneOf("4", "6"), "4") == "6"
	o.LocationDependent = config.Value(s.Get("location_dependent"), config.Bool, false)
	o.DNN, o.Slice = config.Value(s.Get("dnn"), config.HostName, ""), readSlice(s.Get("snssai"))
	o.FiveQIs = readFiveQIs(s.Get("qos"))
	o.Timeout = target.ReadTimeout(s)
	o.Check = config.Value(s.Get("check_interval"), config.Duration(100*time.Millisecond, time.Hour), 10*time.Second)
	o.MaxSessions = config.Value(s.Get("max_sessions"), config.Number(1, 1<<24), 0)
	// A table without rows is a mistake that has been reported.
	reported := c.shared.HasAreas && c.shared.Areas.IsEmpty()
	all, _ := c.shared.Areas.Resolve(area.Area{SAIs: []uint16{area.Everywhere}})
	if all.Coverage(t.SAIs).IsZero() && !reported {
		s.Fail("a core needs its areas as TAIs or NR cells; add areas or areas_file, with tacs")
	}
	describe(o, t)
	c.Targets = append(c.Targets, o)
	c.sections = append(c.sections, s)
}

// because adds to a parser's error why it takes less than it usually does.
func because(why string, applies bool, parse func(string) (string, error)) func(string) (string, error) {
	return func(text string) (string, error) {
		word, err := parse(text)
		if err != nil && applies {
			err = fmt.Errorf("%s, %w", why, err)
		}
		return word, err
	}
}

func (c *fileConfig) readProducer(s *config.Section) sbi.Options {
	o := sbi.Options{URL: config.Value(s.Get("url"), parseRoot, nil), TLS: config.TLS(s.Get("tls"), false)}
	checkSecure(s, o.URL)
	if !c.hasNRF {
		s.Need("url")
	}
	o.Instance = config.Value(s.Get("instance_id"), parseUUID, "")
	if o.Instance != "" && o.URL != nil {
		s.Get("instance_id").Fail("picks among those that the NRF finds, and so cannot go with url")
	}
	n := s.Get("oauth2")
	switch {
	case n.IsSection():
		keys := n.Section()
		o.OAuth2 = &sbi.OAuth2{
			URL: config.Value(keys.Get("url"), parseURL, nil), Scope: config.Value(keys.Get("scope"), config.Text, ""),
			ClientID: config.Value(keys.Get("client_id"), config.Text, ""),
		}
		secret, _ := keys.Get("client_secret_file").Secret()
		o.OAuth2.Secret = strings.TrimSpace(string(secret))
		if secret != nil {
			keys.Need("client_id")
		}
		if !c.hasNRF {
			keys.Need("url")
		}
	case config.Value(n, config.Bool, false):
		o.OAuth2 = new(sbi.OAuth2)
		if !c.hasNRF {
			n.Fail("tokens come from the NRF; add nrf.url, or give oauth2 a url")
		}
	}
	return o
}

func readSlice(n config.Node) *Slice {
	if !n.IsSet() {
		return nil
	}
	s := n.Section()
	slice := &Slice{SST: config.Value(s.Need("sst"), config.Number[uint8](0, 255), 0)}
	if sd, given := config.Lookup(s.Get("sd"), config.Hex(6)); given {
		slice.SD = fmt.Sprintf("%06X", sd)
	}
	return slice
}

func readFiveQIs(n config.Node) map[uint8]uint8 {
	table := map[uint8]uint8{}
	seen := config.Unique[uint8]{}
	class := config.Number[uint8](1, 255)
	for _, item := range n.List(255) {
		s := item.Section()
		fiveQI := config.Value(s.Need("5qi"), class, 0)
		qci, given := config.Lookup(s.Need("qci"), class)
		if given && seen.Add(item, qci) {
			table[qci] = fiveQI
		}
	}
	return table
}
