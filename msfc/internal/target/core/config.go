package core

import (
	"cmp"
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
	isHTTP := err == nil && (u.Scheme == "http" || u.Scheme == "https")
	if !isHTTP || u.Hostname() == "" || strings.ContainsAny(text, "?#@ ") {
		return nil, fmt.Errorf("%q is not a URL such as http://192.0.2.3:7777 or https://core.example.net", text)
	}
	if u.User != nil {
		return nil, errors.New("a URL cannot hold a user name or password")
	}
	if u.Port() != "" {
		parsePort := config.Number[uint16](1, 65535)
		if _, err := parsePort(u.Port()); err != nil {
			return nil, fmt.Errorf("port: %w", err)
		}
	}
	return u, nil
}

// parseRoot reads an apiRoot, to which the names of services are added.
func parseRoot(text string) (*url.URL, error) {
	u, err := parseURL(strings.TrimRight(text, "/"))
	if err != nil {
		return nil, err
	}
	for _, servicePrefix := range []string{"/nmbsmf-", "/3gpp-mbs-", "/nnrf-"} {
		if strings.Contains(u.Path, servicePrefix) {
			return u, errors.New("give only the apiRoot, without the name of a service")
		}
	}
	return u, nil
}

func parseUUID(text string) (string, error) {
	id, err := uuid.Parse(text)
	if err != nil {
		return "", fmt.Errorf("%q is not a UUID", text)
	}
	return id.String(), nil
}

// refuseUnusedTLS refuses a tls section that its URL would leave unused.
func refuseUnusedTLS(s *config.Section, u *url.URL) {
	if u != nil && u.Scheme == "http" && s.Get("tls").IsSet() {
		s.Get("tls").Fail("needs a url that starts with https, or such an scp where there is one")
	}
}

func (c *fileConfig) readNRF(node config.Node) {
	if !node.IsSet() {
		return
	}
	s := node.Section()
	c.hasNRF = true
	c.NRF.URL = config.Value(s.Need("url"), parseRoot, nil)
	c.NRF.SCP = config.Value(s.Get("scp"), parseRoot, nil)
	c.NRF.TLS = config.ReadTLS(s.Get("tls"), config.TLSClient).Current()
	c.NRF.PLMN = c.shared.PLMN
	c.NRF.InstanceID = config.Value(s.Get("instance_id"), parseUUID, "")
	c.Register = config.Value(s.Get("register"), config.Bool, true)
	refuseUnusedTLS(s, cmp.Or(c.NRF.SCP, c.NRF.URL))
}

func (c *fileConfig) readSBI(s *config.Section) {
	endpoint := &c.Endpoint
	parseListen := func(text string) (netip.AddrPort, error) {
		endpoint.Off = strings.EqualFold(text, "off")
		if endpoint.Off {
			return netip.AddrPort{}, nil
		}
		return config.ListenAddr(text)
	}
	endpoint.Listen = config.Value(s.Get("listen"), parseListen, netip.AddrPort{})
	endpoint.URL = config.Value(s.Get("url"), parseRoot, nil)
	endpoint.TLS = config.ReadTLS(s.Get("tls"), config.TLSServer|config.TLSMutual).Current()

	refuseUnusedTLS(s, endpoint.URL)
	if s.Get("url").IsSet() || endpoint.TLS != nil {
		s.Need("listen")
	}
	if endpoint.Listen.Addr().IsUnspecified() && !s.Get("url").IsSet() {
		s.Get("listen").Fail("a core cannot call a wildcard; add sbi.url")
	}
}

// ReadTarget implements [target.Config].
func (c *fileConfig) ReadTarget(s *config.Section, t *target.Target) {
	// ROHC is off by default, since a 5G radio compresses for itself, and an MB-UPF drops what is not IP.
	t.ROHC = config.Value(s.Get("rohc"), config.Bool, false)
	options := TargetOptions{Name: t.Name, SAIs: t.SAIs, FEC: t.FEC, Client: c.readProducer(s)}
	if t.Type == nefType {
		options.AFID = config.Value(s.Get("af_id"), config.Text, "msf")
	}
	options.BySSM = config.Value(s.Get("session_id"), config.OneOf("tmgi", "ssm"), "tmgi") == "ssm"
	options.Multicast = readImpliedBySSM(s.Get("service"), options.BySSM, "broadcast", "multicast")
	readExit(s, t, options.BySSM)
	options.Exit = t.Exit
	options.IPv6 = config.Value(s.Get("ip_version"), config.OneOf("4", "6"), "4") == "6"
	// The parts of a location-dependent session share a TMGI, and each needs an ingress of its own
	// (TS 29.532 clause 5.3.2.2.1). Where a second part can follow, the first has to be marked.
	mayHaveParts := !options.BySSM && t.Exit.Interface == ""
	options.LocationDependent = config.Value(s.Get("location_dependent"), config.Bool, mayHaveParts)
	options.DNN = config.Value(s.Get("dnn"), config.HostName, "")
	options.Slice = readSlice(s.Get("snssai"))
	options.FiveQIs = readFiveQIs(s.Get("qos"))
	options.Timeout = target.ReadTimeout(s)
	parseInterval := config.Duration(100*time.Millisecond, time.Hour)
	options.CheckInterval = config.Value(s.Get("check_interval"), parseInterval, 10*time.Second)
	options.MaxSessions = config.Value(s.Get("max_sessions"), config.Number(1, 1<<24), 0)
	c.requireCoverage(s, t.SAIs)

	describe(options, t)
	c.Targets = append(c.Targets, options)
	c.sections = append(c.sections, s)
}

// readImpliedBySSM reads a key with two values, and reports whether it has the one that
// session_id: ssm implies. Without ssm, the other value is the default.
func readImpliedBySSM(node config.Node, bySSM bool, usual, implied string) bool {
	if !bySSM {
		return config.Value(node, config.OneOf(usual, implied), usual) == implied
	}
	parse := func(text string) (string, error) {
		value, err := config.OneOf(implied)(text)
		if err != nil {
			return value, fmt.Errorf("with session_id: ssm, %w", err)
		}
		return value, nil
	}
	return config.Value(node, parse, implied) == implied
}

// readExit reads how the media reaches the MB-UPF.
func readExit(s *config.Section, t *target.Target, bySSM bool) {
	delivery := config.Value(s.Get("delivery"), config.OneOf("tunnel", "multicast"), "tunnel")
	if delivery == "multicast" {
		target.ReadMulticastExit(s, t)
		return
	}
	t.Exit.Mapped = readImpliedBySSM(s.Get("addresses"), bySSM, "keep", "mapped")
	if s.Get("interface").IsSet() {
		s.Get("interface").Fail("needs delivery: multicast")
	}
}

// requireCoverage refuses a target to whose SAIs the area table gives no TAI or NR cell.
func (c *fileConfig) requireCoverage(s *config.Section, sais []uint16) {
	if c.shared.HasAreas && c.shared.Areas.IsEmpty() {
		return // A table without rows is a mistake that has been reported.
	}
	everywhere, _ := c.shared.Areas.Resolve(area.Area{SAIs: []uint16{area.Everywhere}})
	if everywhere.Coverage(sais).IsZero() {
		s.Fail("a core needs its areas as TAIs or NR cells; add areas or areas_file, with tacs")
	}
}

// readProducer reads how the MB-SMF or NEF is reached.
func (c *fileConfig) readProducer(s *config.Section) sbi.Options {
	var options sbi.Options
	options.URL = config.Value(s.Get("url"), parseRoot, nil)
	options.SCP = config.Value(s.Get("scp"), parseRoot, nil)
	options.TLS = config.ReadTLS(s.Get("tls"), config.TLSClient).Current()
	refuseUnusedTLS(s, options.FirstHop())
	// An SCP that chose freely could take each request to another instance.
	foundBySCP := s.Get("scp").IsSet() && s.Get("instance_id").IsSet()
	if !c.hasNRF && !foundBySCP {
		s.Need("url")
	}
	parsePriority := config.Number[uint8](0, sbi.LowestPriority)
	options.Priority = config.Value(s.Get("message_priority"), parsePriority, sbi.DefaultPriority)
	options.Instance = config.Value(s.Get("instance_id"), parseUUID, "")
	if options.Instance != "" && options.URL != nil {
		s.Get("instance_id").Fail("picks among those that the NRF finds, and so cannot go with url")
	}
	options.OAuth2 = c.readOAuth2(s.Get("oauth2"))
	return options
}

// readOAuth2 reads a key that is either a boolean or a section.
func (c *fileConfig) readOAuth2(node config.Node) *sbi.OAuth2 {
	if !node.IsSection() {
		if !config.Value(node, config.Bool, false) {
			return nil
		}
		if !c.hasNRF {
			node.Fail("tokens come from the NRF; add nrf.url, or give oauth2 a url")
		}
		return new(sbi.OAuth2)
	}

	s := node.Section()
	auth := &sbi.OAuth2{
		URL:      config.Value(s.Get("url"), parseURL, nil),
		Scope:    config.Value(s.Get("scope"), config.Text, ""),
		ClientID: config.Value(s.Get("client_id"), config.Text, ""),
	}
	secret, _ := s.Get("client_secret_file").Secret()
	auth.Secret = strings.TrimSpace(string(secret))
	if secret != nil {
		s.Need("client_id")
	}
	if !c.hasNRF {
		s.Need("url")
	}
	return auth
}

func readSlice(node config.Node) *Slice {
	if !node.IsSet() {
		return nil
	}
	s := node.Section()
	slice := &Slice{SST: config.Value(s.Need("sst"), config.Number[uint8](0, 255), 0)}
	if sd, given := config.Lookup(s.Get("sd"), config.Hex(6)); given {
		slice.SD = fmt.Sprintf("%06X", sd)
	}
	return slice
}

func readFiveQIs(node config.Node) map[uint8]uint8 {
	fiveQIs := map[uint8]uint8{}
	seen := config.Unique[uint8]{}
	parseClass := config.Number[uint8](1, 255)
	for _, item := range node.List(255) {
		s := item.Section()
		fiveQI := config.Value(s.Need("5qi"), parseClass, 0)
		qci, given := config.Lookup(s.Need("qci"), parseClass)
		if given && seen.Add(item, qci) {
			fiveQIs[qci] = fiveQI
		}
	}
	return fiveQIs
}
