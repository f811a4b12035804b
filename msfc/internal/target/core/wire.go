package core

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/tmgimap"
)

// The types in this file are those of TS 29.571, 29.532 and 29.522, with only the
// members that we use. Answers have types of their own, so that a member which we do
// not need cannot make one unreadable.

type tmgiJSON struct {
	ServiceID string   `json:"mbsServiceId"`
	PLMN      sbi.PLMN `json:"plmnId"`
}

// tmgiToJSON writes upper case, since a core may compare the text.
func tmgiToJSON(t tmgimap.TMGI) tmgiJSON {
	return tmgiJSON{ServiceID: fmt.Sprintf("%06X", t.ServiceID()), PLMN: sbi.PLMNOf(t.PLMN())}
}

func (j tmgiJSON) parse() (tmgimap.TMGI, error) {
	id, idErr := strconv.ParseUint(j.ServiceID, 16, 24)
	validID := idErr == nil && len(j.ServiceID) == 6
	plmn, plmnErr := tmgimap.ParsePLMN(j.PLMN.MCC + "-" + j.PLMN.MNC)
	validPLMN := plmnErr == nil && sbi.PLMNOf(plmn) == j.PLMN
	if !validID || !validPLMN {
		return tmgimap.TMGI{}, fmt.Errorf("%.16q in %.8q, %.8q is not a TMGI", j.ServiceID, j.PLMN.MCC, j.PLMN.MNC)
	}
	return tmgimap.New(uint32(id), plmn)
}

type tmgiRequest struct {
	Number int        `json:"tmgiNumber,omitempty"`
	TMGIs  []tmgiJSON `json:"tmgiList,omitempty"`
}

type tmgiAnswer struct {
	TMGIs   []tmgiJSON `json:"tmgiList"`
	Expires string     `json:"expirationTime"`
}

type ipJSON struct {
	IPv4 string `json:"ipv4Addr,omitempty"`
	IPv6 string `json:"ipv6Addr,omitempty"`
}

func ipToJSON(a netip.Addr) ipJSON {
	if a.Is4() {
		return ipJSON{IPv4: a.String()}
	}
	return ipJSON{IPv6: a.String()}
}

type ssmJSON struct {
	Source ipJSON `json:"sourceIpAddr"`
	Group  ipJSON `json:"destIpAddr"`
}

type sessionID struct {
	TMGI tmgiJSON `json:"tmgi,omitzero"`
	SSM  ssmJSON  `json:"ssm,omitzero"`
}

type taiJSON struct {
	PLMN sbi.PLMN `json:"plmnId"`
	TAC  string   `json:"tac"`
}

type cellJSON struct {
	PLMN sbi.PLMN `json:"plmnId"`
	ID   string   `json:"nrCellId"`
}

type cellsJSON struct {
	TAI   taiJSON    `json:"tai"`
	Cells []cellJSON `json:"cellList"`
}

type areaJSON struct {
	TAIs  []taiJSON   `json:"taiList,omitempty"`
	Cells []cellsJSON `json:"ncgiList,omitempty"`
}

type arpJSON struct {
	Level         uint8  `json:"priorityLevel"`
	Capability    string `json:"preemptCap"`
	Vulnerability string `json:"preemptVuln"`
}

type qosJSON struct {
	FiveQI     uint8   `json:"5qi"`
	Guaranteed string  `json:"guarBitRate,omitempty"`
	Maximum    string  `json:"maxBitRate,omitempty"`
	ARP        arpJSON `json:"reqMbsArp,omitzero"`
}

type componentJSON struct {
	Number int     `json:"mbsMedCompNum"`
	QoS    qosJSON `json:"mbsQoSReq"`
}

type serviceInfo struct {
	Components map[string]componentJSON `json:"mbsMediaComps"`
}

// Slice is an S-NSSAI.
type Slice struct {
	SST uint8  `json:"sst"`
	SD  string `json:"sd,omitempty"`
}

// The events of a session.
const (
	eventTMGIExpiry     = "MBS_REL_TMGI_EXPIRY"
	eventDeliveryStatus = "BROADCAST_DELIVERY_STATUS"
	eventTunnelChange   = "INGRESS_TUNNEL_ADD_CHANGE"
)

type eventJSON struct {
	Type string `json:"eventType"`
}

type subscriptionJSON struct {
	Session     sessionID   `json:"mbsSessionId,omitzero"`
	AreaSession *uint16     `json:"areaSessionId,omitempty"`
	Events      []eventJSON `json:"eventList"`
	URI         string      `json:"notifyUri"`
	Correlation string      `json:"notifyCorrelationId"`
	Subscriber  string      `json:"nfcInstanceId"`
}

type sessionJSON struct {
	ID                sessionID        `json:"mbsSessionId"`
	Service           string           `json:"serviceType"`
	WantTMGI          bool             `json:"tmgiAllocReq,omitempty"`
	WantTunnel        bool             `json:"ingressTunAddrReq,omitempty"`
	SSM               ssmJSON          `json:"ssm,omitzero"`
	LocationDependent bool             `json:"locationDependent,omitempty"`
	Area              areaJSON         `json:"mbsServiceArea,omitzero"`
	FSAs              []string         `json:"mbsFsaIdList,omitempty"`
	Info              serviceInfo      `json:"mbsServInfo"`
	Start             time.Time        `json:"startTime,omitzero"`
	DNN               string           `json:"dnn,omitempty"`
	Slice             *Slice           `json:"snssai,omitempty"`
	Activity          string           `json:"activityStatus,omitempty"`
	AnyUE             bool             `json:"anyUeInd,omitempty"`
	Subscription      subscriptionJSON `json:"mbsSessionSubsc,omitzero"`
}

type tunnelJSON struct {
	ipJSON
	Port int `json:"portNumber"`
}

type reportsJSON struct {
	Reports []struct {
		Type   string `json:"eventType"`
		Status string `json:"broadcastDelStatus"`
		Tunnel struct {
			Addresses []tunnelJSON `json:"ingressTunAddr"`
		} `json:"ingressTunAddrInfo"`
	} `json:"eventReportList"`
}

// problemJSON is a ProblemDetails, as we answer it to a notification.
type problemJSON struct {
	Status int    `json:"status"`
	Detail string `json:"detail"`
}

type subscriptionAnswer struct {
	URI     string `json:"mbsSessionSubscUri"`
	Expires string `json:"expiryTime"`
}

// sessionAnswer is the answer to a create, an update or a subscription.
type sessionAnswer struct {
	Session struct {
		ID              sessionID          `json:"mbsSessionId"`
		TMGI            tmgiJSON           `json:"tmgi"`
		Expires         string             `json:"expirationTime"`
		AreaSession     *uint16            `json:"areaSessionId"`
		Tunnels         []tunnelJSON       `json:"ingressTunAddr"`
		Reduced         *struct{}          `json:"redMbsServArea"`
		ReducedExternal *struct{}          `json:"extRedMbsServArea"`
		Subscription    subscriptionAnswer `json:"mbsSessionSubsc"`
	} `json:"mbsSession"`
	Subscription subscriptionAnswer `json:"subscription"`
	Events       reportsJSON        `json:"eventList"`
	// These are the NEF's spellings.
	Reduced         *struct{} `json:"reducedMbsServArea"`
	ReducedExternal *struct{} `json:"reducedExtMbsServArea"`
}

// reducesArea reports whether the core serves only a part of the area that was asked for.
func (a sessionAnswer) reducesArea() bool {
	return cmp.Or(a.Session.Reduced, a.Session.ReducedExternal, a.Reduced, a.ReducedExternal) != nil
}
