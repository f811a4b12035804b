package coordination

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/gorillamux"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/test/check"
)

const (
	leaseTime = 10 * time.Second
	callRate  = 50_000
	voiceSDP  = "v=0\r\no=- 1 1 IN IP4 192.0.2.20\r\ns=-\r\nt=0 0\r\n" +
		"m=audio 9 RTP/AVP 97\r\nc=IN IP4 0.0.0.0\r\na=rtpmap:97 AMR-WB/16000/1\r\na=rtcp-mux\r\n"
)

// accepted stands in the place of a cause if a request is not refused.
const accepted cause = ""

var (
	mediaFrom = netip.MustParseAddr("192.0.2.20")
	group     = netip.MustParseAddr("239.1.1.1")
	mb2u      = netip.MustParseAddrPort("192.0.2.1:20000")
)

// description returns the API's OpenAPI description, changed to forbid members that it does not list.
var description = sync.OnceValues(func() (*openapi3.T, routers.Router) {
	doc := check.Must(openapi3.NewLoader().LoadFromFile("openapi.yaml"))
	for _, item := range doc.Paths.Map() {
		for _, operation := range item.Operations() {
			if operation.RequestBody != nil {
				forbidUnlistedMembers(operation.RequestBody.Value.Content.Get("application/json").Schema)
			}
			for _, response := range operation.Responses.Map() {
				for _, content := range response.Value.Content {
					forbidUnlistedMembers(content.Schema)
				}
			}
		}
	}
	return doc, check.Must(gorillamux.NewRouter(doc))
})

func forbidUnlistedMembers(s *openapi3.SchemaRef) {
	if s == nil {
		return
	}
	if len(s.Value.Properties) > 0 {
		s.Value.AdditionalProperties.Has = new(false)
	}
	for _, member := range s.Value.Properties {
		forbidUnlistedMembers(member)
	}
	forbidUnlistedMembers(s.Value.Items)
}

// conforms validates an answer against the description, and also its request if that was accepted.
func conforms(request *http.Request, asked []byte, answer *httptest.ResponseRecorder) error {
	_, router := description()
	route, parameters, err := router.FindRoute(request)
	if err != nil && answer.Code == http.StatusNotFound {
		return nil
	}
	if err != nil {
		return err
	}

	options := &openapi3filter.Options{IncludeResponseStatus: true, SkipSettingDefaults: true}
	input := &openapi3filter.RequestValidationInput{
		Request:    request,
		PathParams: parameters,
		Route:      route,
		Options:    options,
	}
	request.Body = io.NopCloser(bytes.NewReader(asked))
	var requestErr error
	if answer.Code < http.StatusMultipleChoices {
		requestErr = openapi3filter.ValidateRequest(request.Context(), input)
	}
	responseErr := openapi3filter.ValidateResponse(request.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: input,
		Status:                 answer.Code,
		Header:                 answer.Header(),
		Body:                   io.NopCloser(bytes.NewReader(answer.Body.Bytes())),
		Options:                options,
	})
	return errors.Join(requestErr, responseErr)
}

// lender is a controller that can be restarted. It records what it would send.
type lender struct {
	testing.TB
	dir string

	mu sync.Mutex
	// controller is nil while it is down.
	controller *Controller
	stop       func()
	// loseAnswer, if set, says whether the answer to a request is lost.
	loseAnswer func(*http.Request) bool
	relayed    int
	announced  []sipnode.Outgoing
	refusal    error
}

func newLender(tb testing.TB) *lender {
	l := &lender{TB: tb, dir: tb.TempDir()}
	l.start()
	tb.Cleanup(l.crash)
	return l
}

func (l *lender) locked(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

func (l *lender) start() {
	c, err := OpenController(ControllerOptions{
		Dir:      l.dir,
		Lease:    leaseTime,
		Media:    netip.MustParseAddrPort("192.0.2.10:9872"),
		Identity: "sip:mbms@one.example",
		Home:     mcxtest.Home(),
		Log:      check.Log(l),
		Peers: []Peer{
			{Name: "two.example", AnnounceTo: []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}},
			{Name: "three.example"},
		},
		Send: func(_ context.Context, m sipnode.Outgoing) (err error) {
			l.locked(func() {
				l.announced = append(l.announced, m)
				err = l.refusal
			})
			return err
		},
		Write: func(datagram []byte, to netip.AddrPort) error {
			check.Equal(l, "where media goes", to, mb2u)
			l.locked(func() { l.relayed += len(datagram) })
			return nil
		},
	})
	check.OK(l, err)

	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { c.Run(ctx) })
	l.locked(func() {
		l.controller = c
		l.stop = func() {
			cancel()
			running.Wait()
		}
	})
}

// crash stops the controller without telling its peers.
func (l *lender) crash() {
	var c *Controller
	l.locked(func() {
		c = l.controller
		l.controller = nil
	})
	if c != nil {
		l.stop()
		check.OK(l, c.Close())
	}
}

// share is a bearer with TMGI n and room for so many calls.
func share(n uint32, calls uint64, sais ...uint16) Share {
	s := Share{
		Radio:     Radio{TMGI: mcxtest.TMGI(n), SAIs: sais, QCI: 65},
		Bandwidth: calls * callRate,
		Address:   group,
		To:        mb2u,
	}
	for i := range uint16(128) {
		s.Ports = append(s.Ports, 5064+2*i)
	}
	return s
}

func (l *lender) available() uint64 { return l.controller.State()[0].Available }

// fakeTransport is a peer's transport to lenders, by the host of their URLs. It validates each exchange.
type fakeTransport struct {
	peer    string
	lenders map[string]*lender
}

func (f fakeTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	l := f.lenders[request.URL.Host]
	var c *Controller
	l.locked(func() { c = l.controller })
	if c == nil {
		return nil, errors.New("connection refused")
	}

	asked := check.Must(io.ReadAll(request.Body))
	served := request.Clone(request.Context())
	served.Body = io.NopCloser(bytes.NewReader(asked))
	served.RemoteAddr = netip.AddrPortFrom(mediaFrom, 1).String()
	served.TLS = &tls.ConnectionState{PeerCertificates: []*x509.Certificate{{DNSNames: []string{f.peer}}}}
	answer := httptest.NewRecorder()
	c.handler().ServeHTTP(answer, served)
	if err := conforms(served, asked, answer); err != nil {
		l.Errorf("%s %s: %v", request.Method, request.URL, err)
	}

	var lost bool
	l.locked(func() {
		hasCrashed := l.controller != c
		lost = hasCrashed || l.loseAnswer != nil && l.loseAnswer(request)
	})
	if lost {
		return nil, errors.New("connection reset")
	}
	return answer.Result(), request.Context().Err()
}

// ask makes a request as a peer. It returns the answer, and the cause of a refusal or [accepted].
func ask[Out, In any](l *lender, peer, method, path string, in In) (Out, cause) {
	transport := fakeTransport{peer: peer, lenders: map[string]*lender{"one": l}}
	out, err := call[Out](l.Context(), transport, time.Minute, method, "https://one/v1/"+path, in)
	if err != nil {
		return out, causeOf(err)
	}
	return out, accepted
}

// requestFor asks for one call on the bearer with TMGI n.
func requestFor(n uint32, bandwidth uint64) distributionRequest {
	return distributionRequest{TMGI: mcxtest.TMGI(n), Bandwidth: bandwidth, SDP: voiceSDP, Calls: 1}
}

// put, release and renewal make requests as the peer two.example, and check the cause of the answer.
func (l *lender) put(id string, d distributionRequest, want cause) reservation {
	l.Helper()
	r, got := ask[reservation](l, "two.example", http.MethodPut, "reservations/"+id, d)
	check.Equal(l, "the cause for request "+id, got, want)
	return r
}

func (l *lender) release(id string, r releaseRequest, want cause) {
	l.Helper()
	_, got := ask[reservation](l, "two.example", http.MethodPost, "reservations/"+id+"/release", r)
	check.Equal(l, "the cause for release "+id, got, want)
}

func (l *lender) renewal(id string, seen cursor, want cause) renewalResponse {
	l.Helper()
	r, got := ask[renewalResponse](l, "two.example", http.MethodPost, "reservations/"+id+"/renewal", seen)
	check.Equal(l, "the cause for renewal "+id, got, want)
	return r
}

// withLender runs a test in a synctest bubble, with a controller. Its bearer "city" has TMGI 1, areas 1 and 2,
// and room for two calls.
func withLender(t *testing.T, test func(t *testing.T, l *lender)) {
	synctest.Test(t, func(t *testing.T) {
		l := newLender(t)
		l.controller.Offer("city", share(1, 2, 1, 2))
		test(t, l)
	})
}

func advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}
