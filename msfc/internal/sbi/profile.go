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

const statusRegistered = "REGISTERED"

// profile is an NFProfile of TS 29.510.
type profile struct {
	ID        string   `json:"nfInstanceId"`
	Type      string   `json:"nfType"`
	Status    string   `json:"nfStatus"`
	Heartbeat int      `json:"heartBeatTimer,omitempty"`
	PLMNs     []PLMN   `json:"plmnList,omitempty"`
	FQDN      string   `json:"fqdn,omitempty"`
	IPv4      []string `json:"ipv4Addresses,omitempty"`
	IPv6      []string `json:"ipv6Addresses,omitempty"`
	Priority  int      `json:"priority,omitempty"`
	// Release 16 replaced the list by the map.
	ServiceList []service          `json:"nfServices,omitempty"`
	ServiceMap  map[string]service `json:"nfServiceList,omitempty"`
}

// service is an NFService of TS 29.510.
type service struct {
	Name      string `json:"serviceName"`
	Scheme    string `json:"scheme"`
	Status    string `json:"nfServiceStatus"`
	FQDN      string `json:"fqdn"`
	Prefix    string `json:"apiPrefix"`
	Endpoints []struct {
		IPv4 string `json:"ipv4Address"`
		IPv6 string `json:"ipv6Address"`
		Port uint16 `json:"port"`
	} `json:"ipEndPoints"`
}

var defaultPorts = map[string]uint16{"http": 80, "https": 443}

// apiRoots returns the apiRoot of each wanted service that the profile offers. Of two
// services with one name, it takes the first that is usable.
func (p profile) apiRoots(wanted []string, needsTLS bool) map[string]string {
	services := slices.Clone(p.ServiceList)
	for _, id := range slices.Sorted(maps.Keys(p.ServiceMap)) {
		services = append(services, p.ServiceMap[id])
	}

	roots := map[string]string{}
	for _, s := range slices.Backward(services) {
		root := s.apiRoot(p)
		usable := s.Status == statusRegistered && root != ""
		secureEnough := !needsTLS || s.Scheme == "https"
		if slices.Contains(wanted, s.Name) && usable && secureEnough {
			roots[s.Name] = root
		}
	}
	return roots
}

// apiRoot follows TS 29.510 clause 6.1.6.2.3: what a service leaves out, its profile gives.
// It returns "" if the result is no HTTP URL.
func (s service) apiRoot(p profile) string {
	firstAddress := cmp.Or(slices.Concat(p.IPv4, p.IPv6)...)
	host := cmp.Or(s.FQDN, firstAddress, p.FQDN)
	port := defaultPorts[s.Scheme]
	if len(s.Endpoints) > 0 {
		endpoint := s.Endpoints[0]
		host = cmp.Or(endpoint.IPv4, endpoint.IPv6, host)
		port = cmp.Or(endpoint.Port, port)
	}
	if s.Scheme == "https" {
		host = cmp.Or(s.FQDN, p.FQDN, host) // The certificate has the name, and not the address.
	}

	root := url.URL{Scheme: s.Scheme, Host: net.JoinHostPort(host, strconv.Itoa(int(port)))}
	prefix := strings.Trim(s.Prefix, "/")
	if prefix != "" {
		root.Path = "/" + prefix
	}
	return Resolve("http://nrf", root.String())
}
