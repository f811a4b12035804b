package standin

import (
	"cmp"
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

func (a Area) overlaps(other Area) bool {
	otherPlaces := other.Places()
	return slices.ContainsFunc(a.Places(), func(place string) bool { return slices.Contains(otherPlaces, place) })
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
	Subscriber  string    `json:"nfcInstanceId,omitempty"`
	Expires     time.Time `json:"expiryTime,omitzero"`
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
