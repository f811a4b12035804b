package health

import (
	"slices"
	"strconv"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// class is the bearers that agree in all that is counted or filtered by, but for their areas. The number of
// classes follows from the configuration and from what is broken, and not from the number of bearers.
type class struct {
	key          string
	owner        model.Owner
	node         string
	state        model.State
	priority     uint8
	health       api.Health
	cause        evidence.Cause
	ingressCause evidence.Cause
	runsOn       api.Network
	legs         []legClass
	dropReasons  []string

	members idSet
	byArea  map[area.Share]idSet
}

// legClass is a [LegReport] without its text.
type legClass struct {
	target      string
	health      api.Health
	cause       evidence.Cause
	awaitsStart bool
	// wasDown means that the last event about the leg said that it is down.
	wasDown bool
}

// classOf returns a bearer's class, without a key or any members.
func classOf(b model.Bearer, report Report) class {
	c := class{
		owner:        b.Owner,
		node:         report.Node,
		state:        b.State,
		priority:     b.QoS.ARP.Level,
		health:       report.Health,
		cause:        report.Cause,
		ingressCause: report.Ingress.Cause,
		runsOn:       report.runsOn(),
		legs:         make([]legClass, len(report.Legs)),
		dropReasons:  report.dropReasons,
	}
	for i, leg := range report.Legs {
		c.legs[i] = legClass{target: leg.Target, health: leg.Health, cause: leg.Cause, awaitsStart: leg.awaitsStart}
	}
	return c
}

// appendKey appends what is equal for two classes exactly if all their properties are.
func (c *class) appendKey(key []byte) []byte {
	add := func(fields ...string) {
		for _, field := range fields {
			key = append(key, field...)
			key = append(key, 0)
		}
	}
	key = append(key, c.priority, byte(len(c.legs)))
	add(string(c.owner), c.node, string(c.state))
	add(string(c.health), string(c.cause), string(c.ingressCause), string(c.runsOn))
	for _, leg := range c.legs {
		add(leg.target, string(leg.health), string(leg.cause))
		add(strconv.FormatBool(leg.awaitsStart), strconv.FormatBool(leg.wasDown))
	}
	add(c.dropReasons...)
	return key
}

// leg returns the leg toward a target. The class may be nil.
func (c *class) leg(target string) (legClass, bool) {
	if c == nil {
		return legClass{}, false
	}
	i := slices.IndexFunc(c.legs, func(leg legClass) bool { return leg.target == target })
	if i < 0 {
		return legClass{}, false
	}
	return c.legs[i], true
}

// areaOf returns the SAIs of a bearer. For one that names only cells, they are those that its legs serve.
func areaOf(b model.Bearer) area.Share {
	if len(b.Area.SAIs) > 0 {
		return area.ShareOf(b.Area.SAIs...)
	}
	var all area.Share
	for _, leg := range b.Legs {
		all = all.With(leg.Share)
	}
	return all
}
