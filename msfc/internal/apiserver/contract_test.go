package apiserver

import (
	"bytes"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/gorillamux"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/test/check"
)

// contract validates requests and responses against openapi.yaml.
type contract struct {
	testing.TB
	doc    *openapi3.T
	router routers.Router
}

func newContract(tb testing.TB) *contract {
	text := check.Must(files.ReadFile("openapi.yaml"))
	doc := check.Must(openapi3.NewLoader().LoadFromData(text))
	return &contract{TB: tb, doc: doc, router: check.Must(gorillamux.NewRouter(doc))}
}

// check validates a response, and also its request if that was accepted.
func (c *contract) check(request *http.Request, response *http.Response, body []byte) {
	c.Helper()
	route, parameters, err := c.router.FindRoute(request)
	if err != nil && response.StatusCode >= http.StatusBadRequest {
		c.conforms("Problem", body)
		return
	}
	check.OK(c, err)
	options := &openapi3filter.Options{
		AuthenticationFunc:    openapi3filter.NoopAuthenticationFunc,
		IncludeResponseStatus: true,
		SkipSettingDefaults:   true,
	}
	input := &openapi3filter.RequestValidationInput{
		Request:    request,
		PathParams: parameters,
		Route:      route,
		Options:    options,
	}
	if response.StatusCode == http.StatusOK {
		check.OK(c, openapi3filter.ValidateRequest(c.Context(), input))
	}
	check.OK(c, openapi3filter.ValidateResponse(c.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: input,
		Status:                 response.StatusCode,
		Header:                 response.Header,
		Body:                   io.NopCloser(bytes.NewReader(body)),
		Options:                options,
	}))
}

func (c *contract) conforms(schema string, text []byte) {
	c.Helper()
	var value any
	check.OK(c, json.Unmarshal(text, &value))
	check.OK(c, c.doc.Components.Schemas[schema].Value.VisitJSON(value))
}

func TestOpenAPIHasExactlyTheRoutesAndTheirParameters(t *testing.T) {
	r := newRig(t)
	doc := r.contract.doc
	check.OK(t, doc.Validate(t.Context()))

	var described []string
	for path, item := range doc.Paths.Map() {
		for method, operation := range item.Operations() {
			described = append(described, method+" "+path)
			if path != "/openapi.yaml" {
				check.Equal(t, "the parameters of "+path, r.acceptedParams(method, path), describedParams(operation))
			}
		}
	}

	var served []string
	for _, route := range new(server).routes() {
		served = append(served, route.method+" "+route.path)
		summary := doc.Paths.Value(route.path).GetOperation(route.method).Summary
		saysAdmin := strings.Contains(summary, "Needs the admin role")
		check.Equal(t, route.path+" says that it needs an admin", saysAdmin, route.role == daemon.Administrator)
	}
	check.Equal(t, "routes", sorted(served), sorted(described))

	embedded := string(check.Must(files.ReadFile("openapi.yaml")))
	check.Equal(t, "the file that is served", r.call(http.StatusOK, http.MethodGet, "/openapi.yaml"), embedded)
}

func sorted(names []string) []string {
	return slices.Sorted(slices.Values(names))
}

func describedParams(operation *openapi3.Operation) []string {
	var names []string
	for _, param := range operation.Parameters {
		if param.Value.In == openapi3.ParameterInQuery {
			names = append(names, param.Value.Name)
		}
	}
	return sorted(names)
}

// acceptedParams gets a route to list its query parameters, by giving it an unknown one.
func (r *rig) acceptedParams(method, path string) []string {
	body := r.call(http.StatusBadRequest, method, examplePath(path)+"?other=1")
	_, list, _ := strings.Cut(body, "this route takes ")
	list = strings.TrimRight(list, "\"}\n")
	if list == "none" {
		return nil
	}
	return sorted(strings.Split(list, ", "))
}

func TestOpenAPIHasExactlyTheMembersOfEachType(t *testing.T) {
	types := map[string]reflect.Type{
		"Alarms":     reflect.TypeFor[api.Page[api.Alarm]](),
		"Peers":      reflect.TypeFor[api.Page[api.Peer]](),
		"TMGIs":      reflect.TypeFor[api.Page[api.TMGI]](),
		"Targets":    reflect.TypeFor[api.Page[api.Target]](),
		"UserPlanes": reflect.TypeFor[api.Page[api.UserPlane]](),
		"Reload":     reflect.TypeFor[daemon.Report](),
	}
	// The schemas of these have the names of their types.
	examples := []any{
		daemon.LevelStatus{},
		api.Problem{}, api.Status{}, api.Counts{}, api.User{}, api.Peer{}, api.TMGI{}, api.Channel{}, api.Bearers{},
		api.Bearer{}, api.QoS{}, api.Leg{}, api.Counters{}, pfcp.Tally{}, api.Target{}, api.UserPlane{},
		api.Event{}, api.Diagnosis{}, api.Step{}, api.Alarm{},
		api.Records{}, api.Record{}, api.LegLife{}, api.Report{}, api.Uncovered{}, api.ReportRow{},
	}
	for _, value := range examples {
		goType := reflect.TypeOf(value)
		types[goType.Name()] = goType
	}

	for name, schema := range newContract(t).doc.Components.Schemas {
		// The events are a page that never has a next.
		if len(schema.Value.Properties) == 0 || name == "Events" {
			continue
		}
		var members, required []string
		for _, field := range reflect.VisibleFields(types[name]) {
			member, options, _ := strings.Cut(field.Tag.Get("json"), ",")
			// The members of an embedded pointer are all absent if it is nil.
			mayBeAbsent := member != "" && types[name].Field(field.Index[0]).Type == reflect.TypeFor[*api.BearerLife]()
			if options != "" || mayBeAbsent {
				members = append(members, member)
			} else if member != "" {
				members = append(members, member)
				required = append(required, member)
			}
		}

		described := slices.Sorted(maps.Keys(schema.Value.Properties))
		check.Equal(t, "the members of "+name, described, sorted(members))
		check.Equal(t, "the required members of "+name, sorted(schema.Value.Required), sorted(required))
	}
}
