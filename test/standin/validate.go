package standin

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
)

func oneOf(name, value string, allowed ...string) error {
	if !slices.Contains(allowed, value) {
		return fmt.Errorf("%s %q", name, value)
	}
	return nil
}

var (
	bitRatePattern = regexp.MustCompile(`^$|^\d+(\.\d+)? (bps|Kbps|Mbps|Gbps|Tbps)$`)
	placePattern   = regexp.MustCompile(`^([0-9A-Fa-f]{4}|[0-9A-Fa-f]{6})(/[0-9A-Fa-f]{9})?$`)
)

// check finds what is wrong with a session, whatever other sessions there are.
func (r Request) check(quirks Quirks) error {
	errs := []error{
		oneOf("serviceType", r.Service, "BROADCAST", "MULTICAST"),
		oneOf("activityStatus", r.Activity, "", "ACTIVE", "INACTIVE"),
		r.Subscription.check(quirks),
	}
	refuseIf := func(wrong bool, what string) {
		if wrong {
			errs = append(errs, errors.New(what))
		}
	}

	switch r.Service {
	case "BROADCAST":
		refuseIf(len(r.Area.Places()) == 0 && !quirks.AnyArea, "a broadcast without an area")
		refuseIf(r.ID.SSM != SSM{}, "a broadcast identified by SSM")
		refuseIf(r.AnyUE || r.Activity != "", "a broadcast with multicast members")
	case "MULTICAST":
		refuseIf(len(r.FSAs) > 0, "a multicast with frequency areas")
	}
	hasTMGI := r.ID.TMGI != TMGI{}
	hasSSM := r.SSM != SSM{} || r.ID.SSM != SSM{}
	isMalformed := func(place string) bool { return !placePattern.MatchString(place) }
	refuseIf(r.WantTMGI == hasTMGI, "both or neither of a TMGI and tmgiAllocReq")
	refuseIf(!r.WantTunnel && !hasSSM, "neither a tunnel nor an SSM for the media")
	refuseIf(slices.ContainsFunc(r.Area.Places(), isMalformed), "a malformed TAC or cell")
	refuseIf(r.LocationDependent && len(r.Area.Places()) == 0, "a location-dependent session without an area")
	refuseIf(len(r.Info.Components) != 1, "not exactly one media component")

	for _, component := range r.Info.Components {
		errs = append(errs, component.QoS.check())
	}
	return errors.Join(errs...)
}

func (q QoS) check() error {
	var errs []error
	if !bitRatePattern.MatchString(q.Guaranteed) || !bitRatePattern.MatchString(q.Maximum) {
		errs = append(errs, errors.New("a malformed bit rate"))
	}
	if q.ARP.Level != 0 {
		errs = append(errs,
			oneOf("preemptCap", q.ARP.Capability, "NOT_PREEMPT", "MAY_PREEMPT"),
			oneOf("preemptVuln", q.ARP.Vulnerability, "NOT_PREEMPTABLE", "PREEMPTABLE"))
	}
	return errors.Join(errs...)
}

func (s Subscription) check(quirks Quirks) (err error) {
	if s.URI != "" && !uuidPattern.MatchString(s.Subscriber) && !quirks.AnonymousClients {
		err = errors.New("a subscription without nfcInstanceId")
	}
	for _, e := range s.Events {
		err = errors.Join(err, oneOf("eventType", e.Type, tmgiExpiry, deliveryStatus, tunnelChange))
	}
	return err
}
