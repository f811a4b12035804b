package apiserver

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// maxParameter is longer than any host name.
const maxParameter = 256

// request is read without a check at each step: [request.mistake] has the first.
type request struct {
	*http.Request
	query url.Values
	known []string
	err   error
}

func newRequest(r *http.Request) *request {
	query, err := url.ParseQuery(r.URL.RawQuery)
	return &request{Request: r, query: query, err: err}
}

func parse[T any](r *request, name, text string, read func(string) (T, error)) (v T) {
	err := fmt.Errorf("longer than the limit of %d bytes", maxParameter)
	if len(text) <= maxParameter {
		v, err = read(strings.TrimSpace(text))
	}
	if err != nil && r.err == nil {
		r.err = fmt.Errorf("%s: %w", name, err)
	}
	return v
}

// parameter returns one of the query. One that is empty counts as absent, as a form sends it.
func parameter[T any](r *request, name string, read func(string) (T, error), fallback T) T {
	r.known = append(r.known, name)
	if len(r.query[name]) > 1 {
		r.err = cmp.Or(r.err, errors.New(name+": is given more than once"))
	}
	if strings.TrimSpace(r.query.Get(name)) == "" {
		return fallback
	}
	return parse(r, name, r.query.Get(name), read)
}

// mistake also finds a parameter that nobody has asked for. Ignored, a misspelt filter
// would match everything.
func (r *request) mistake() error {
	for _, name := range slices.Sorted(maps.Keys(r.query)) {
		if r.err == nil && !slices.Contains(r.known, name) {
			r.err = fmt.Errorf("unknown parameter %.40q; this route takes %s", name, cmp.Or(strings.Join(r.known, ", "), "none"))
		}
	}
	if r.err != nil {
		return refuse(http.StatusBadRequest, r.err.Error())
	}
	return nil
}

func parseFlow(text string) (uint16, error) { return config.Number[uint16](1, 65535)(text) }

func (r *request) tmgi() tmgimap.TMGI { return parse(r, "tmgi", r.PathValue("tmgi"), tmgimap.Parse) }

func (r *request) bearerID() model.ID {
	return model.ID{TMGI: r.tmgi(), Flow: parse(r, "flow", r.PathValue("flow"), parseFlow)}
}

func (r *request) peer() string { return parameter(r, "peer", config.HostName, "") }

func (r *request) health() api.Health {
	return parameter(r, "health", config.OneOf(api.Up, api.Degraded, api.Down, api.Idle), "")
}

// passes reports whether a filter is not set, or has this value.
func passes[T comparable](filter, value T) bool { return filter == *new(T) || filter == value }

// search is the words that an item must all have, in lower case.
type search []string

func (r *request) search() search {
	return strings.Fields(strings.ToLower(parameter(r, "search", config.Text, "")))
}

// finds calls for an item's fields only if there are words.
func (s search) finds(fields func() []string) bool {
	if len(s) == 0 {
		return true
	}
	text := strings.ToLower(strings.Join(fields(), " "))
	return !slices.ContainsFunc(s, func(word string) bool { return !strings.Contains(text, word) })
}
