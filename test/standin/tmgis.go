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

type tmgi struct {
	TMGI
	// callback is where a NEF reports its expiry.
	callback string
	untold   bool
}

type tmgiParams struct {
	Number *int   `json:"tmgiNumber"`
	List   []TMGI `json:"tmgiList"`
}

type tmgiInfo struct {
	List    []TMGI `json:"tmgiList"`
	Expires string `json:"expirationTime"`
}

// TMGIs lists those that are allocated. With told, it leaves out any whose answer was lost.
func (c *Core) TMGIs(told bool) (list []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(c.tmgis)) {
		if !told || !c.tmgis[name].untold {
			list = append(list, name)
		}
	}
	return list
}

func (c *Core) nameOf(t TMGI) string {
	if c.o.CaseSensitive {
		return t.String()
	}
	return strings.ToUpper(t.String())
}

func (c *Core) knowsAll(list []TMGI) bool {
	return !slices.ContainsFunc(list, func(t TMGI) bool { return c.tmgis[c.nameOf(t)] == nil })
}

func (c *Core) hasRoom(n int) bool { return c.o.Pool == 0 || len(c.tmgis)+n <= c.o.Pool }

func (c *Core) issue(r call, callback string) TMGI {
	for {
		// An odd factor scatters the IDs and repeats none, so a TMGI has one life in a test.
		c.issued++
		id := (c.scatter + c.issued*0x9E3779) % (1 << 24)
		if c.o.SerialTMGIs {
			id = c.issued
		}
		t := (TMGI{fmt.Sprintf("%06X", id), PLMN{"001", "01"}})
		if c.tmgis[t.String()] == nil {
			c.tmgis[t.String()] = &tmgi{t, callback, r.untold}
			return t
		}
	}
}

func (c *Core) expiry() string {
	return time.Now().Add(c.o.Lifetime).UTC().Format("2006-01-02T15:04:05.000000-07:00")
}

func (c *Core) allocate(r call) reply {
	params, err := strictly[tmgiParams](r.body)
	callback := ""
	if r.nef {
		var body struct {
			AFID     string     `json:"afId"`
			Params   tmgiParams `json:"tmgiParams"`
			Callback string     `json:"notificationUri"`
		}
		err = decodeForNEF(r, &body, &body.AFID)
		params = body.Params
		callback = body.Callback
	}
	info := tmgiInfo{[]TMGI{}, c.expiry()}
	switch {
	case err != nil:
		return c.mistake(r, err.Error())
	case params.Number == nil && len(params.List) == 0, params.Number != nil && (*params.Number < 1 || *params.Number > 255):
		c.mistake(r, "a wrong number of TMGIs")
		return problem(http.StatusForbidden, "MANDATORY_IE_INCORRECT")
	case !c.knowsAll(params.List):
		return problem(http.StatusNotFound, "UNKNOWN_TMGI")
	case params.Number != nil && !c.hasRoom(*params.Number):
		return problem(http.StatusForbidden, "")
	case !c.o.EmptyRefresh:
		info.List = append(info.List, params.List...)
	}
	for n := 0; params.Number != nil && n < *params.Number; n++ {
		info.List = append(info.List, c.issue(r, callback))
	}
	if r.nef {
		return answer(http.StatusOK, map[string]tmgiInfo{"tmgiInfo": info})
	}
	return answer(http.StatusOK, info)
}

// decodeForNEF decodes a body, which must have an afId just if it is for the NEF.
func decodeForNEF[T any](r call, body *T, afID *string) (err error) {
	*body, err = strictly[T](r.body)
	if err == nil && r.nef != (*afID != "") {
		err = fmt.Errorf("afId %q", *afID)
	}
	return err
}

func (c *Core) deallocate(r call) reply {
	list, err := strictly[[]TMGI]([]byte(r.URL.Query().Get("tmgi-list")))
	if r.nef {
		var body struct {
			AFID  string `json:"afId"`
			TMGIs []TMGI `json:"tmgis"`
		}
		err = decodeForNEF(r, &body, &body.AFID)
		list = body.TMGIs
	}
	if err != nil || len(list) == 0 {
		return c.mistake(r, fmt.Sprint("no list of TMGIs: ", err))
	}
	if !c.knowsAll(list) {
		return problem(http.StatusNotFound, "UNKNOWN_TMGI")
	}
	for _, t := range list {
		for _, s := range c.sessionsOf(t) {
			if !c.o.FreeInUse && !s.Untold {
				return problem(http.StatusForbidden, "")
			}
		}
	}
	for _, t := range list {
		delete(c.tmgis, c.nameOf(t))
	}
	return reply{status: http.StatusNoContent}
}

// Expire ends a TMGI and its sessions, and tells those who asked.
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
	return accepted(c.post(ctx, held.callback, answer(0, map[string][]TMGI{"tmgis": {t}})))
}
