package standin

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"
)

// PLMN is a PlmnId.
type PLMN struct {
	MCC string `json:"mcc"`
	MNC string `json:"mnc"`
}

// TMGI is a Tmgi.
type TMGI struct {
	ServiceID string `json:"mbsServiceId"`
	PLMN      PLMN   `json:"plmnId"`
}

func (t TMGI) String() string { return t.ServiceID + "-" + t.PLMN.MCC + "-" + t.PLMN.MNC }

// IP is an IpAddr.
type IP struct {
	V4 string `json:"ipv4Addr,omitempty"`
	V6 string `json:"ipv6Addr,omitempty"`
}

func (a IP) String() string { return cmp.Or(a.V4, a.V6) }

// SSM is an Ssm.
type SSM struct {
	Source IP `json:"sourceIpAddr"`
	Group  IP `json:"destIpAddr"`
}

// SessionID is an MbsSessionId.
type SessionID struct {
	TMGI TMGI `json:"tmgi,omitzero"`
	SSM  SSM  `json:"ssm,omitzero"`
}

// Tunnel is a TunnelAddress.
type Tunnel struct {
	IP
	Port uint16 `json:"portNumber"`
}

type tai struct {
	PLMN PLMN   `json:"plmnId"`
	TAC  string `json:"tac"`
}

// Area is an MbsServiceArea.
type Area struct {
	TAIs  []tai `json:"taiList,omitempty"`
	Cells []struct {
		TAI   tai `json:"tai"`
		Cells []struct {
			PLMN PLMN   `json:"plmnId"`
			ID   string `json:"nrCellId"`
		} `json:"cellList"`
	} `json:"ncgiList,omitempty"`
}

// Places lists the area as TAC, or TAC/cell.
func (a Area) Places() (places []string) {
	for _, tai := range a.TAIs {
		places = append(places, tai.TAC)
	}
	for _, part := range a.Cells {
		for _, cell := range part.Cells {
			places = append(places, part.TAI.TAC+"/"+cell.ID)
		}
	}
	return places
}

// QoS is an MbsQoSReq.
type QoS struct {
	FiveQI     int    `json:"5qi"`
	Guaranteed string `json:"guarBitRate"`
	Maximum    string `json:"maxBitRate"`
	ARP        struct {
		Level         int    `json:"priorityLevel"`
		Capability    string `json:"preemptCap"`
		Vulnerability string `json:"preemptVuln"`
	} `json:"reqMbsArp"`
}

// ServiceInfo is an MbsServiceInfo.
type ServiceInfo struct {
	Components map[string]struct {
		Number int `json:"mbsMedCompNum"`
		QoS    QoS `json:"mbsQoSReq"`
	} `json:"mbsMediaComps"`
}

// Subscription is an MbsSessionSubscription.
type Subscription struct {
	Session     SessionID `json:"mbsSessionId,omitzero"`
	AreaSession int       `json:"areaSessionId,omitempty"`
	Events      []event   `json:"eventList"`
	URI         string    `json:"notifyUri"`
	Correlation string    `json:"notifyCorrelationId"`
	Self        string    `json:"mbsSessionSubscUri,omitempty"`
}

type event struct {
	Type string `json:"eventType"`
}

// Request is the MbsSession of a create.
type Request struct {
	ID                SessionID   `json:"mbsSessionId"`
	Service           string      `json:"serviceType"`
	WantTMGI          bool        `json:"tmgiAllocReq"`
	WantTunnel        bool        `json:"ingressTunAddrReq"`
	SSM               SSM         `json:"ssm"`
	LocationDependent bool        `json:"locationDependent"`
	Area              Area        `json:"mbsServiceArea"`
	FSAs              []string    `json:"mbsFsaIdList"`
	Info              ServiceInfo `json:"mbsServInfo"`
	Start             time.Time   `json:"startTime"`
	DNN               string      `json:"dnn"`
	Slice             struct {
		SST int    `json:"sst"`
		SD  string `json:"sd"`
	} `json:"snssai"`
	Activity     string       `json:"activityStatus"`
	AnyUE        bool         `json:"anyUeInd"`
	Subscription Subscription `json:"mbsSessionSubsc"`
}

func oneOf(name, value string, allowed ...string) error {
	if !slices.Contains(allowed, value) {
		return fmt.Errorf("%s %q", name, value)
	}
	return nil
}

var (
	bitRate = regexp.MustCompile(`^$|^\d+(\.\d+)? (bps|Kbps|Mbps|Gbps|Tbps)$`)
	place   = regexp.MustCompile(`^([0-9A-Fa-f]{4}|[0-9A-Fa-f]{6})(/[0-9A-Fa-f]{9})?$`)
)

// check finds what is wrong with a session in itself.
func (r Request) check(q Quirks) error {
	faults := []error{oneOf("serviceType", r.Service, "BROADCAST", "MULTICAST"), oneOf("activityStatus", r.Activity, "", "ACTIVE", "INACTIVE"), r.Subscription.check()}
	for what, wrong := range map[string]bool{
		"a broadcast without an area":          r.Service == "BROADCAST" && len(r.Area.Places()) == 0 && !q.AnyArea,
		"a broadcast identified by SSM":        r.Service == "BROADCAST" && r.ID.SSM != SSM{},
		"a broadcast with multicast members":   r.Service == "BROADCAST" && (r.AnyUE || r.Activity != ""),
		"a multicast with frequency areas":     r.Service == "MULTICAST" && len(r.FSAs) > 0,
		"not either a TMGI or a wish for one":  r.WantTMGI == (r.ID.TMGI != TMGI{}),
		"no way in for media":                  !r.WantTunnel && cmp.Or(r.SSM, r.ID.SSM) == SSM{},
		"a malformed TAC or cell":              slices.ContainsFunc(r.Area.Places(), func(p string) bool { return !place.MatchString(p) }),
		"not exactly one media component here": len(r.Info.Components) != 1,
	} {
		if wrong {
			faults = append(faults, errors.New(what))
		}
	}
	for _, component := range r.Info.Components {
		q := component.QoS
		if !bitRate.MatchString(q.Guaranteed) || !bitRate.MatchString(q.Maximum) {
			faults = append(faults, errors.New("a malformed bit rate"))
		}
		if q.ARP.Level != 0 {
			faults = append(faults, oneOf("preemptCap", q.ARP.Capability, "NOT_PREEMPT", "MAY_PREEMPT"), oneOf("preemptVuln", q.ARP.Vulnerability, "NOT_PREEMPTABLE", "PREEMPTABLE"))
		}
	}
	return errors.Join(faults...)
}

func (s Subscription) check() (err error) {
	for _, e := range s.Events {
		err = errors.Join(err, oneOf("eventType", e.Type, tmgiExpiry, deliveryStatus, tunnelChange))
	}
	return err
}
