package sbi

import (
	"cmp"
	"maps"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

const (
	statusRegistered = "REGISTERED"
	// maxEndpoints is how many addresses of one service of an instance are used.
	maxEndpoints = 16
)

// profile is an NFProfile of TS 29.510.
type profile struct {
	ID           string   `json:"nfInstanceId"`
	Type         string   `json:"nfType"`
	Status       string   `json:"nfStatus"`
	Heartbeat    int      `json:"heartBeatTimer,omitempty"`
	PLMNs        []PLMN   `json:"plmnList,omitempty"`
	FQDN         string   `json:"fqdn,omitempty"`
	IPv4         []string `json:"ipv4Addresses,omitempty"`
	IPv6         []string `json:"ipv6Addresses,omitempty"`
	Priority     int      `json:"priority,omitempty"`
	Capacity     int      `json:"capacity,omitempty"`
	RecoveryTime string   `json:"recoveryTime,omitempty"`
	// Release 16 replaced the list by the map.
	ServiceList []service          `json:"nfServices,omitempty"`
	ServiceMap  map[string]service `json:"nfServiceList,omitempty"`
}

// service is an NFService of TS 29.510.
type service struct {
	Name      string       `json:"serviceName"`
	Scheme    string       `json:"scheme"`
	Status    string       `json:"nfServiceStatus"`
	FQDN      string       `json:"fqdn"`
	Prefix    string       `json:"apiPrefix"`
	Priority  *int         `json:"priority"`
	Capacity  *int         `json:"capacity"`
	Endpoints []ipEndpoint `json:"ipEndPoints"`
}

type ipEndpoint struct {
	IPv4 string `json:"ipv4Address"`
	IPv6 string `json:"ipv6Address"`
	Port uint16 `json:"port"`
}

var defaultPorts = map[string]uint16{"http": 80, "https": 443}

func firstOf[T any](list []T, limit int) []T { return list[:min(len(list), limit)] }

// servicesNamed returns the registered instances of a service.
func (p profile) servicesNamed(name string) []service {
	services := slices.Clone(p.ServiceList)
	for _, id := range slices.Sorted(maps.Keys(p.ServiceMap)) {
		services = append(services, p.ServiceMap[id])
	}
	return slices.DeleteFunc(services, func(s service) bool { return s.Name != name || s.Status != statusRegistered })
}

// weighting returns the priority and capacity of a service, which outrank its profile's (TS 29.510 clause 6.1.6.2.2).
func (s service) weighting(p profile) (priority, capacity int) {
	priority = *cmp.Or(s.Priority, &p.Priority)
	capacity = *cmp.Or(s.Capacity, &p.Capacity)
	return max(priority, 0), max(capacity, 0)
}

// apiRoots follows TS 29.510 clause 6.1.6.2.3: what a service leaves out, its profile gives.
// It leaves out what is no HTTP URL.
func (s service) apiRoots(p profile, throughSCP bool) []string {
	endpoints := firstOf(s.Endpoints, maxEndpoints)
	prefix := s.Prefix
	// free5GC gives the whole apiRoot where only a path is allowed.
	whole, err := url.Parse(prefix)
	if err == nil && whole.Host != "" {
		prefix = whole.Path
		if len(endpoints) == 0 {
			port, _ := strconv.ParseUint(whole.Port(), 10, 16) // 0 stands for the default.
			endpoints = []ipEndpoint{{IPv4: whole.Hostname(), Port: uint16(port)}}
		}
	}
	if len(endpoints) == 0 {
		endpoints = []ipEndpoint{{}}
	}

	var roots []string
	path := "/" + strings.Trim(prefix, "/")
	for _, endpoint := range endpoints {
		port := strconv.Itoa(int(cmp.Or(endpoint.Port, defaultPorts[s.Scheme])))
		for _, host := range s.hosts(p, endpoint, throughSCP) {
			built := url.URL{Scheme: s.Scheme, Host: net.JoinHostPort(host, port), Path: path}
			root := Resolve("http://nrf", strings.TrimSuffix(built.String(), "/"))
			if root != "" && !slices.Contains(roots, root) {
				roots = append(roots, root)
			}
		}
	}
	return firstOf(roots, maxEndpoints)
}

// hosts returns the names or addresses at which an end point of the service is reached.
func (s service) hosts(p profile, endpoint ipEndpoint, throughSCP bool) []string {
	name := cmp.Or(s.FQDN, p.FQDN)
	// A certificate has the name and not the address, and an SCP should be given the name too.
	prefersName := s.Scheme == "https" || throughSCP
	switch {
	case prefersName && name != "":
		return []string{name}
	case endpoint.IPv4 != "" || endpoint.IPv6 != "":
		return []string{endpoint.IPv4, endpoint.IPv6}
	case s.FQDN != "" || len(p.IPv4)+len(p.IPv6) == 0:
		return []string{name}
	}
	return slices.Concat(firstOf(p.IPv4, maxEndpoints), firstOf(p.IPv6, maxEndpoints))
}
