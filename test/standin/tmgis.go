package standin

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"
)

// allocation is a TMGI that the core has issued.
type allocation struct {
	// callback is where a NEF reports its expiry.
	callback string
	// answerLost means that the client never learned of it.
	answerLost bool
}

type tmgiParams struct {
	Number *int   `json:"tmgiNumber"`
	List   []TMGI `json:"tmgiList"`
}

type tmgiInfo struct {
	List    []TMGI `json:"tmgiList"`
	Expires string `json:"expirationTime"`
}

// TMGIs lists those that are allocated. With answeredOnly, it leaves out any whose answer was lost.
func (c *Core) TMGIs(answeredOnly bool) (list []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, key := range slices.Sorted(maps.Keys(c.tmgis)) {
		if !answeredOnly || !c.tmgis[key].answerLost {
			list = append(list, key)
		}
	}
	return list
}

// tmgiKey returns the key under which the core looks a TMGI up.
func (c *Core) tmgiKey(t TMGI) string {
	if c.options.CaseSensitive {
		return t.String()
	}
	return strings.ToUpper(t.String())
}

func (c *Core) knowsAll(list []TMGI) bool {
	return !slices.ContainsFunc(list, func(t TMGI) bool { return c.tmgis[c.tmgiKey(t)] == nil })
}

func (c *Core) hasRoom(n int) bool { return c.options.Pool == 0 || len(c.tmgis)+n <= c.options.Pool }

func (c *Core) issue(r call, callback string) TMGI {
	for {
		// An odd factor scatters the IDs and repeats none, so no TMGI is issued twice in a test.
		c.issued++
		id := (c.firstID + c.issued*0x9E3779) % (1 << 24)
		if c.options.SerialTMGIs {
			id = c.issued
		}
		tmgi := TMGI{ServiceID: fmt.Sprintf("%06X", id), PLMN: PLMN{MCC: "001", MNC: "01"}}
		if c.tmgis[tmgi.String()] == nil {
			c.tmgis[tmgi.String()] = &allocation{callback: callback, answerLost: r.bodyLost}
			return tmgi
		}
	}
}

func (c *Core) expiry() string {
	return time.Now().Add(c.options.Lifetime).UTC().Format("2006-01-02T15:04:05.000000-07:00")
}

// allocate issues new TMGIs, refreshes old ones, or both.
func (c *Core) allocate(r call) reply {
	params, callback, err := decodeAllocation(r)
	if err != nil {
		return c.rejectMalformed(r, err.Error())
	}
	count, valid := params.count()
	switch {
	case !valid:
		c.rejectMalformed(r, "a wrong number of TMGIs") // It is recorded, but has a cause of its own.
		return problem(http.StatusForbidden, "MANDATORY_IE_INCORRECT")
	case !c.knowsAll(params.List):
		return problem(http.StatusNotFound, "UNKNOWN_TMGI")
	case count > 0 && !c.hasRoom(count):
		return problem(http.StatusForbidden, "")
	}

	info := tmgiInfo{List: []TMGI{}, Expires: c.expiry()}
	if !c.options.EmptyRefresh {
		info.List = append(info.List, params.List...)
	}
	for range count {
		info.List = append(info.List, c.issue(r, callback))
	}
	if r.nef {
		return answer(http.StatusOK, map[string]tmgiInfo{"tmgiInfo": info})
	}
	return answer(http.StatusOK, info)
}

func decodeAllocation(r call) (params tmgiParams, callback string, err error) {
	if !r.nef {
		params, err = decodeStrictly[tmgiParams](r.body)
		return params, "", err
	}
	var body struct {
		AFID     string     `json:"afId"`
		Params   tmgiParams `json:"tmgiParams"`
		Callback string     `json:"notificationUri"`
	}
	err = decodeBody(r, &body, &body.AFID)
	return body.Params, body.Callback, err
}

// count returns how many new TMGIs are asked for. Only a refresh may leave the number out.
func (p tmgiParams) count() (count int, valid bool) {
	if p.Number == nil {
		return 0, len(p.List) > 0
	}
	return *p.Number, *p.Number >= 1 && *p.Number <= 255
}

// decodeBody decodes a body, which must have an afId if it is for the NEF, and otherwise must not.
// afID points to that member of the body.
func decodeBody[T any](r call, body *T, afID *string) error {
	var err error
	*body, err = decodeStrictly[T](r.body)
	if err != nil {
		return err
	}
	hasAFID := *afID != ""
	if hasAFID != r.nef {
		return fmt.Errorf("afId %q", *afID)
	}
	return nil
}

func decodeDeallocation(r call) ([]TMGI, error) {
	if !r.nef {
		return decodeStrictly[[]TMGI]([]byte(r.URL.Query().Get("tmgi-list")))
	}
	var body struct {
		AFID  string `json:"afId"`
		TMGIs []TMGI `json:"tmgis"`
	}
	err := decodeBody(r, &body, &body.AFID)
	return body.TMGIs, err
}

// inUse reports whether a TMGI has a session that its client knows of.
func (c *Core) inUse(t TMGI) bool {
	return slices.ContainsFunc(c.sessionsOf(t), func(s *Session) bool { return !s.LocationLost })
}

func (c *Core) deallocate(r call) reply {
	list, err := decodeDeallocation(r)
	if err != nil || len(list) == 0 {
		return c.rejectMalformed(r, fmt.Sprint("no list of TMGIs: ", err))
	}
	if !c.knowsAll(list) {
		return problem(http.StatusNotFound, "UNKNOWN_TMGI")
	}
	if !c.options.FreeInUse && slices.ContainsFunc(list, c.inUse) {
		return problem(http.StatusForbidden, "")
	}
	for _, t := range list {
		delete(c.tmgis, c.tmgiKey(t))
	}
	return reply{status: http.StatusNoContent}
}

// Expire ends a TMGI and its sessions, and notifies the subscribers.
func (c *Core) Expire(ctx context.Context, t TMGI) error {
	c.mu.Lock()
	held := c.tmgis[t.String()]
	sessions := c.sessionsOf(t)
	delete(c.tmgis, t.String())
	for _, s := range sessions {
		c.release(s)
	}
	c.mu.Unlock()
	for _, s := range sessions {
		if err := c.notify(ctx, s.Subscription, report{Type: tmgiExpiry}); err != nil {
			return err
		}
	}
	if held == nil || held.callback == "" {
		return nil
	}
	return c.post(ctx, held.callback, encodeJSON(map[string][]TMGI{"tmgis": {t}}))
}
