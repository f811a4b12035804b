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

// maxParamLength is longer than any host name.
const maxParamLength = 256

// request is an HTTP request with helpers to read its parameters. The helpers return no errors: they
// record the first one, and the handler calls [request.validate] when it has read all parameters.
type request struct {
	*http.Request
	query url.Values
	// known lists the query parameters that the handler has read.
	known []string
	err   error
}

func newRequest(r *http.Request) *request {
	query, err := url.ParseQuery(r.URL.RawQuery)
	return &request{Request: r, query: query, err: err}
}

// parseParam parses the text of a parameter from the path, the query or a header.
func parseParam[T any](r *request, name, text string, parse func(string) (T, error)) T {
	if len(text) > maxParamLength {
		r.fail(fmt.Errorf("%s: longer than the limit of %d bytes", name, maxParamLength))
		var zero T
		return zero
	}
	value, err := parse(strings.TrimSpace(text))
	if err != nil {
		r.fail(fmt.Errorf("%s: %w", name, err))
	}
	return value
}

// fail records an error, unless there is one already.
func (r *request) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

// queryParam reads a parameter of the query. An empty one counts as absent, since that is how a form sends
// a blank field.
func queryParam[T any](r *request, name string, parse func(string) (T, error), fallback T) T {
	r.known = append(r.known, name)
	if len(r.query[name]) > 1 {
		r.fail(errors.New(name + ": is given more than once"))
	}
	if strings.TrimSpace(r.query.Get(name)) == "" {
		return fallback
	}
	return parseParam(r, name, r.query.Get(name), parse)
}

// validate returns the first error in the parameters. A parameter that the handler has not read is an error
// too, because a misspelt filter would otherwise match everything.
func (r *request) validate() error {
	for _, name := range slices.Sorted(maps.Keys(r.query)) {
		if !slices.Contains(r.known, name) {
			accepted := cmp.Or(strings.Join(r.known, ", "), "none")
			r.fail(fmt.Errorf("unknown parameter %.40q; this route takes %s", name, accepted))
			break
		}
	}
	if r.err != nil {
		return newHTTPError(http.StatusBadRequest, r.err.Error())
	}
	return nil
}

func parseFlow(text string) (uint16, error) { return config.Number[uint16](1, 65535)(text) }

func (r *request) tmgi() tmgimap.TMGI {
	return parseParam(r, "tmgi", r.PathValue("tmgi"), tmgimap.Parse)
}

func (r *request) bearerID() model.ID {
	return model.ID{TMGI: r.tmgi(), Flow: parseParam(r, "flow", r.PathValue("flow"), parseFlow)}
}

func (r *request) peer() string { return queryParam(r, "peer", config.HostName, "") }

// sai returns nil if the parameter is absent, since 0 is an SAI too.
func (r *request) sai() *uint16 {
	return queryParam(r, "sai", pointerTo(config.Number[uint16](0, 65535)), nil)
}

// pointerTo adapts a parser for a parameter whose zero value is not the same as its absence.
func pointerTo[T any](parse func(string) (T, error)) func(string) (*T, error) {
	return func(text string) (*T, error) {
		value, err := parse(text)
		return &value, err
	}
}

func (r *request) health() api.Health {
	return queryParam(r, "health", config.OneOf(api.Healths()...), "")
}

// matchesFilter reports whether a filter is not set, or has this value.
func matchesFilter[T comparable](filter, value T) bool {
	var unset T
	return filter == unset || filter == value
}
