// Package openapi validates HTTP requests against 3GPP's own OpenAPI files, and its ABNF of headers.
package openapi

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/gorillamux"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

// Validator holds the APIs that MSF calls. Its zero value needs [Validator.Load].
type Validator struct {
	once                  sync.Once
	routers               []routers.Router
	session, subscription *openapi3.Schema
	headers               *headerGrammar
}

const grammarFile = "reference/3gpp/TS29500_CustomHeaders.abnf"

// Load reads the files, the first time.
func (v *Validator) Load(tb testing.TB) *Validator {
	need.Shared(tb, "reference/openapi/TS29571_CommonData.yaml")
	v.once.Do(func() { v.load(tb) })
	return v
}

func (v *Validator) load(tb testing.TB) {
	read := func(_ *openapi3.Loader, at *url.URL) ([]byte, error) {
		return need.Shared(tb, "reference/openapi/"+path.Base(at.Path)), nil
	}
	loader := &openapi3.Loader{IsExternalRefsAllowed: true, ReadFromURIFunc: read}

	// The order matters: two files define NFProfile, and the loader may give both the one that it meets first.
	apis := []struct{ name, root string }{
		{name: "TS29510_Nnrf_NFManagement", root: "/nnrf-nfm/v1"},
		{name: "TS29510_Nnrf_NFDiscovery", root: "/nnrf-disc/v1"},
		{name: "TS29510_Nnrf_AccessToken", root: "/"},
		{name: "TS29532_Nmbsmf_TMGI", root: "/nmbsmf-tmgi/v1"},
		{name: "TS29532_Nmbsmf_MBSSession", root: "/nmbsmf-mbssession/v1"},
		{name: "TS29522_MBSTMGI", root: "/3gpp-mbs-tmgi/v1"},
		{name: "TS29522_MBSSession", root: "/3gpp-mbs-session/v1"},
	}
	for _, api := range apis {
		doc := check.Must(loader.LoadFromFile(api.name + ".yaml"))
		doc.Servers = openapi3.Servers{{URL: api.root}}
		v.routers = append(v.routers, check.Must(gorillamux.NewRouter(doc)))
	}
	common := check.Must(loader.LoadFromFile("TS29571_CommonData.yaml"))
	v.session = common.Components.Schemas["MbsSession"].Value
	v.subscription = common.Components.Schemas["MbsSessionSubscription"].Value
	v.headers = readGrammar(string(need.Shared(tb, grammarFile)))
}

// CheckHeaders validates only the custom headers.
func (v *Validator) CheckHeaders(header http.Header) error { return v.headers.check(header) }

// Check validates a request. It also finds what a schema allows and no producer
// understands: an unknown member, parameter or enumeration value, and a bad patch.
func (v *Validator) Check(original *http.Request, body []byte) error {
	if err := v.CheckHeaders(original.Header); err != nil {
		return err
	}
	r := original.Clone(original.Context())
	r.Body = io.NopCloser(bytes.NewReader(body))
	for _, router := range v.routers {
		if route, parameters, err := router.FindRoute(r); err == nil {
			return v.checkOperation(r, route, parameters, body)
		}
	}
	return errors.New("no API has this operation")
}

func (v *Validator) checkOperation(
	r *http.Request, route *routers.Route, parameters map[string]string, body []byte,
) error {
	contentType := r.Header.Get("Content-Type")
	isForm := contentType == "application/x-www-form-urlencoded"
	err := openapi3filter.ValidateRequest(r.Context(), &openapi3filter.RequestValidationInput{
		Request:    r,
		PathParams: parameters,
		Route:      route,
		Options: &openapi3filter.Options{
			AuthenticationFunc:  openapi3filter.NoopAuthenticationFunc,
			SkipSettingDefaults: true,
			// The library takes an absent field of a form for null, so checkForm does its job.
			ExcludeRequestBody: isForm,
		},
	})
	for name := range r.URL.Query() {
		if route.Operation.Parameters.GetByInAndName("query", name) == nil {
			err = errors.Join(err, fmt.Errorf("unknown parameter %s", name))
		}
	}
	if err != nil || len(body) == 0 {
		return err
	}

	schema := route.Operation.RequestBody.Value.Content.Get(contentType).Schema.Value
	if isForm {
		return checkForm(schema, body)
	}
	if r.Method == http.MethodPatch && strings.Contains(r.URL.Path, "/mbs-sessions/subscriptions/") {
		return checkPatch(v.subscription, body)
	}
	if r.Method == http.MethodPatch && strings.Contains(r.URL.Path, "/mbs-sessions/") {
		return checkPatch(v.session, body)
	}
	var value any
	if err := json.Unmarshal(body, &value); err != nil {
		return err
	}
	return checkKnown("", schema, value)
}

func checkForm(schema *openapi3.Schema, body []byte) error {
	values, err := url.ParseQuery(string(body))
	if err != nil {
		return err
	}
	fields := map[string]any{}
	for name := range values {
		fields[name] = values.Get(name)
	}
	return checkValue("", schema, fields)
}

// checkPatch checks each step of a JSON Patch against the member of a resource that it names.
func checkPatch(resource *openapi3.Schema, body []byte) error {
	var steps []struct {
		Op, Path string
		Value    any
	}
	if err := json.Unmarshal(body, &steps); err != nil {
		return err
	}
	var errs []error
	for _, step := range steps {
		member := resource.Properties[strings.TrimPrefix(step.Path, "/")]
		if member == nil || !slices.Contains([]string{"add", "replace", "remove"}, step.Op) {
			return fmt.Errorf("cannot %s %s", step.Op, step.Path)
		}
		if step.Op != "remove" {
			errs = append(errs, checkValue(step.Path, member.Value, step.Value))
		}
	}
	return errors.Join(errs...)
}

// checkValue validates a value that the library has not seen, and looks for what is unknown in it.
func checkValue(at string, schema *openapi3.Schema, value any) error {
	invalid := schema.VisitJSON(value)
	unknown := checkKnown(at, schema, value)
	return errors.Join(invalid, unknown)
}

// flatten lists a schema with all that it is composed of.
func flatten(s *openapi3.Schema) []*openapi3.Schema {
	all := []*openapi3.Schema{s}
	for _, part := range slices.Concat(s.AllOf, s.AnyOf, s.OneOf) {
		all = append(all, flatten(part.Value)...)
	}
	return all
}

// checkKnown walks a JSON value beside its schema, and fails for a member or an enumeration
// value that the schema does not list. at is the value's path.
func checkKnown(at string, schema *openapi3.Schema, value any) error {
	switch value := value.(type) {
	case map[string]any:
		return checkMembers(at, schema, value)
	case []any:
		var errs []error
		for _, item := range value {
			errs = append(errs, checkKnown(at, schema.Items.Value, item))
		}
		return errors.Join(errs...)
	case string:
		var listed []any
		for _, part := range flatten(schema) {
			listed = append(listed, part.Enum...)
		}
		if len(listed) > 0 && !slices.Contains(listed, any(value)) {
			return fmt.Errorf("unknown value %s of %s", value, at)
		}
	}
	return nil
}

func checkMembers(at string, schema *openapi3.Schema, object map[string]any) error {
	var errs []error
	for name, member := range object {
		found := memberSchema(schema, name)
		if found == nil || isReadOnly(at, name) {
			return fmt.Errorf("unknown member %s/%s", at, name)
		}
		errs = append(errs, checkKnown(at+"/"+name, found.Value, member))
	}
	return errors.Join(errs...)
}

// memberSchema returns the schema of an object's member, or nil.
func memberSchema(schema *openapi3.Schema, name string) (found *openapi3.SchemaRef) {
	for _, part := range flatten(schema) {
		if part.Properties[name] != nil {
			found = part.Properties[name]
		} else if found == nil {
			found = part.AdditionalProperties.Schema
		}
	}
	return found
}

// isReadOnly knows the members that only the core may set. Their readOnly stands beside a $ref,
// where the library does not see it.
func isReadOnly(at, name string) bool {
	ofSession := []string{"tmgi", "expirationTime", "areaSessionId", "redMbsServArea"}
	return name == "mbsSessionSubscUri" || (at == "/mbsSession" && slices.Contains(ofSession, name))
}
