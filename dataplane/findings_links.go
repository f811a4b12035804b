package dataplane

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/internal/evidence"
)

// exitPath is what the host's links and routes say about an exit.
type exitPath struct {
	// finding has the cause Link or Route. On a detour it has the cause Unverified.
	finding evidence.Finding
	// link is the interface by which the exit last could send, other than on a detour. A link that goes
	// down takes its routes with it, so only this tells that it is the link which has failed.
	link usedLink
}

// usedLink is an interface that has been in use. It is kept by its name, since it may be deleted and made again.
type usedLink struct {
	name string
	// byDefaultRoute means that no more specific route led there.
	byDefaultRoute bool
}

// isDetour reports whether the media has fallen back to the default route, because its own link is down.
func (p exitPath) isDetour() bool { return p.finding.Cause == evidence.Unverified }

// examinePath finds what is wrong with the link and the route of an exit that has just been resolved.
func examinePath(view *route.View, x *exit) exitPath {
	if x.isMulticast() {
		return exitPath{finding: findingIf(evidence.Link, x.hop.Down)}
	}
	last := cmp.Or(x.path.link, x.destination.lastLink)
	if x.hop.Down != "" {
		return exitPath{finding: whyTunnelIsDown(view, x, last), link: last}
	}

	link, err := view.Link(x.hop.Index)
	if err != nil || link.Name == last.name {
		return exitPath{link: last}
	}
	present := usedLink{name: link.Name, byDefaultRoute: view.TakesDefaultRoute(x.flow)}
	if present.byDefaultRoute && !last.byDefaultRoute {
		// The default route often leads to a management network, and not to the far end.
		fault := view.WhyLinkIsLost(last.name, x.host)
		if fault != "" {
			text := fmt.Sprintf("%s, so media to %s takes the default route, by %s", fault, x.host, link.Name)
			return exitPath{finding: evidence.Finding{Cause: evidence.Unverified, Text: text}, link: last}
		}
	}
	x.destination.lastLink = present
	return exitPath{link: present}
}

func whyTunnelIsDown(view *route.View, x *exit, last usedLink) evidence.Finding {
	hasRoute := x.flow.To.IsValid() && x.route.Down == ""
	if hasRoute {
		return evidence.Finding{Cause: evidence.Link, Text: x.hop.Down}
	}
	linkFault := view.WhyLinkIsLost(last.name, x.host)
	return cmp.Or(findingIf(evidence.Link, linkFault), findingIf(evidence.Route, x.hop.Down))
}

// findingIf returns no finding for an empty text.
func findingIf(cause evidence.Cause, text string) evidence.Finding {
	if text == "" {
		return evidence.Finding{}
	}
	return evidence.Finding{Cause: cause, Text: text}
}

// updateIngressFinding looks at the MB2-U address and its link.
func (e *Engine) updateIngressFinding(view *route.View) {
	finding := findingIf(evidence.IngressLink, e.whyIngressIsDown(view))
	if finding == e.ingress.finding {
		return
	}
	e.ingress.finding = finding
	e.markBearers(func(*bearer) bool { return true })
	if finding.IsFault() {
		e.log.Warn("MB2-U is down", "why", finding.Text)
	} else {
		e.log.Info("MB2-U is up again")
	}
}

func (e *Engine) whyIngressIsDown(view *route.View) string {
	addr := e.options.Addr
	link, err := view.LinkWithAddress(addr)
	if errors.Is(err, route.ErrAddressNotFound) {
		return e.whyAddressIsGone(view)
	}
	if err != nil {
		return e.ingress.finding.Text // Nothing new is known.
	}

	e.ingress.linkName = link.Name
	fault := link.WhyDown()
	if fault == "" && link.OnlyHoldsAddresses() {
		fault = whyAllAreDown(view, e.options.Interfaces)
	}
	if fault == "" {
		return ""
	}
	return "MB2-U cannot arrive: " + fault
}

func (e *Engine) whyAddressIsGone(view *route.View) string {
	addr := e.options.Addr
	if view.HasLocalRoute(addr) {
		return ""
	}
	// An interface that goes down loses its IPv6 addresses.
	fault := view.WhyLinkIsLost(e.ingress.linkName, netip.Addr{})
	if fault != "" {
		return "MB2-U cannot arrive: " + fault
	}
	return fmt.Sprintf("no interface has the MB2-U address %s", addr)
}

// whyAllAreDown returns "" if any of the interfaces works, or if there are none.
func whyAllAreDown(view *route.View, names []string) string {
	const mostNamed = 3
	var faults []string
	for _, name := range names {
		fault := view.WhyLinkIsLost(name, netip.Addr{})
		if fault == "" {
			return ""
		}
		faults = append(faults, fault)
	}
	return strings.Join(faults[:min(len(faults), mostNamed)], ", and ")
}
