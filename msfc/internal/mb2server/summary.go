package mb2server

import (
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// octetsPerCost is how much of a request costs as much as one operation. It is about 150 cells.
	octetsPerCost = 1024
	// octetsPerCell is the length of a cell in MBMS-Cell-List.
	octetsPerCell = 7
	// A request takes the memory of its message, and about this much for itself and for each TMGI that it names.
	memoryPerRequest = 8 << 10
	memoryPerTMGI    = 64
)

// class is a kind of request. The requests of an AS in one class cannot keep those in another from running.
type class uint8

const (
	ordinary class = iota
	// emergency has a DRMP up to [delivery.EmergencyLevel], or such an ARP level in every bearer
	// that it starts or modifies.
	emergency
	// refreshing may wait for the network that issued its TMGIs. It may also stop and release.
	refreshing
	// stopping only stops and releases, and so waits for no network.
	stopping
)

// summary is what the queue must know of a request.
type summary struct {
	class class
	// cost is the work that it asks for, in operations, and parallel how much of that can be under way at once.
	cost, parallel int
	// memory is in octets.
	memory int
	tmgis  []tmgimap.TMGI
}

// summarize reads a request without decoding it. So its connection, which an agent may share among
// many application servers, is not held up, and a request that is shed has cost little.
func summarize(body diameter.Encoded, priority uint8) summary {
	var s summary
	allocation := body.First(mbms.AllocationRequest)
	allocations := int(min(allocation.First(mbms.Number).Uint32(), mb2.MaxTMGIs))
	refreshes := s.addTMGIs(allocation, mb2.MaxTMGIs)

	deallocation := body.First(mbms.DeallocationRequest)
	releases := s.addTMGIs(deallocation, mb2.MaxTMGIs)
	if deallocation != nil && releases == 0 {
		releases = mb2.MaxTMGIs // It releases all, and their number is not known here.
	}

	firstOfItems := len(s.tmgis)
	var stops, emergencies, others int
	for item := range body.All(mbms.BearerRequest) {
		s.addTMGIs(item, 1)
		level := item.First(mbms.QoSInformation).First(mbms.ARP).First(mbms.Priority).Uint32()
		switch {
		case item.First(mbms.Action).Uint32() == uint32(mb2.Stop):
			stops++
		case level != 0 && level <= delivery.EmergencyLevel:
			emergencies++
		default:
			others++
		}
	}

	mayHang := allocations+emergencies+others > 0
	onlyEmergencies := emergencies > 0 && others == 0
	switch {
	case !mayHang && refreshes == 0:
		s.class = stopping
	case !mayHang:
		s.class = refreshing
	case priority <= delivery.EmergencyLevel || onlyEmergencies:
		s.class = emergency
	}

	operations := max(1, allocations+refreshes+releases+stops+emergencies+others)
	s.cost = operations + len(body)/octetsPerCost
	// The items for one TMGI run one after the other.
	independent := operations - countRepeats(s.tmgis[firstOfItems:])
	s.parallel = min(s.cost*independent/operations, maxParallelCost)
	s.memory = len(body) + memoryPerRequest + memoryPerTMGI*len(s.tmgis)
	return s
}

// addTMGIs adds the TMGIs among the members of a grouped AVP, and returns their number.
func (s *summary) addTMGIs(group diameter.Encoded, limit int) (added int) {
	for value := range group.All(mbms.TMGI) {
		tmgi, err := tmgimap.FromBytes(value)
		if err != nil || added == limit {
			break // Decoding will refuse the request.
		}
		s.tmgis = append(s.tmgis, tmgi)
		added++
	}
	return added
}

// countRepeats returns how many TMGIs in a list have come before.
func countRepeats(tmgis []tmgimap.TMGI) int {
	distinct := make(map[tmgimap.TMGI]struct{}, len(tmgis))
	for _, tmgi := range tmgis {
		distinct[tmgi] = struct{}{}
	}
	return len(tmgis) - len(distinct)
}

// itemCost is the cost of one bearer request.
func itemCost(item mb2.BearerRequest) int {
	return min(1+len(item.Cells)*octetsPerCell/octetsPerCost, maxParallelCost)
}
