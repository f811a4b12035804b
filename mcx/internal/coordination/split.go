package coordination

import (
	"slices"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

// splitReport returns a body for each thing that a client reports of a bearer, in the order in which a server
// applies them. TS 24.379 14.3.3.2 lets a client report several at once, but the schemas of annex F allow one.
func splitReport(content *body.Body, tmgi tmgimap.TMGI) (bodies []*body.Body) {
	for _, info := range content.Usage {
		for _, single := range splitInfo(info, tmgi) {
			bodies = append(bodies, &body.Body{User: content.User, Usage: []usage.Info{single}})
		}
	}
	if bodies != nil && content.Location != nil && content.Location.Report != nil {
		bodies[0].Location = content.Location
	}
	return bodies
}

func splitInfo(info usage.Info, tmgi tmgimap.TMGI) (singles []usage.Info) {
	for _, suspension := range info.Suspensions {
		if slices.Contains(suspension.TMGIs, tmgi) {
			suspension.TMGIs = []tmgimap.TMGI{tmgi}
			singles = append(singles, usage.Info{Form: info.Form, Suspensions: []usage.Suspension{suspension}})
		}
	}
	for _, join := range info.Joins {
		if join.TMGI == tmgi {
			singles = append(singles, usage.Info{Form: info.Form, Joins: []usage.Join{join}})
		}
	}
	for _, status := range info.Listening {
		if !slices.Contains(status.TMGIs, tmgi) {
			continue
		}
		for _, single := range splitListening(status, tmgi) {
			singles = append(singles, usage.Info{Form: info.Form, Listening: []usage.Listening{single}})
		}
	}
	return singles
}

func splitListening(status usage.Listening, tmgi tmgimap.TMGI) (singles []usage.Listening) {
	if len(status.Sessions) <= 1 {
		return []usage.Listening{status}
	}
	for session := range slices.Chunk(status.Sessions, 1) {
		single := status
		single.Sessions = session
		single.TMGIs = []tmgimap.TMGI{tmgi} // A long list would multiply the report's size.
		singles = append(singles, single)
	}
	return singles
}
