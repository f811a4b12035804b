package daemon

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// contentPolicy lets a page use its own files and API, and nothing else. It requires trusted types and
// allows no policy for them, so the browser refuses to turn any string into markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
	"require-trusted-types-for 'script'; trusted-types 'none'"

// Refuse answers with a status, and the reason as JSON.
func Refuse(w http.ResponseWriter, status int, reason string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": reason}) // The client may have gone.
}

// guard adds the security headers, and refuses requests from the pages of other sites. A browser would
// otherwise lend such a page its access to loopback, or its client certificate.
func (a *Admin) guard(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", contentPolicy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("Cache-Control", "no-store")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("Cross-Origin-Opener-Policy", "same-origin")

	host := (&url.URL{Host: r.Host}).Hostname()
	switch {
	case !a.settings.Load().acceptsHost(host):
		why := fmt.Errorf("the host name %.100q is not this server's; "+
			"use its IP address, localhost, or a name in its certificate", host)
		a.refuse(w, r, http.StatusForbidden, why)
	case isCrossSite(r):
		a.refuse(w, r, http.StatusForbidden, errors.New("requests from the pages of other sites are refused"))
	default:
		a.mux.ServeHTTP(w, r)
	}
}

// acceptsHost guards against DNS rebinding. It accepts only a Host header that nobody else's DNS can
// point at this server.
func (s *AdminSettings) acceptsHost(host string) bool {
	// Load balancers leave out the name, which a browser cannot do.
	if host == "" {
		return true
	}
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	if strings.EqualFold(strings.TrimSuffix(host, "."), "localhost") {
		return true
	}
	return s.tls != nil && s.tls.Certificates[0].Leaf.VerifyHostname(host) == nil
}

func isCrossSite(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	if origin != "" {
		u, err := url.Parse(origin)
		if err != nil || u.Host == "" || !strings.EqualFold(u.Host, r.Host) {
			return true
		}
	}
	switch r.Header.Get("Sec-Fetch-Site") {
	case "", "none", "same-origin":
		return false
	}
	// A link to the console is harmless: the page holds no data, and cannot be framed.
	opensConsole := r.Method == http.MethodGet && r.URL.Path == "/" && r.Header.Get("Sec-Fetch-Dest") == "document"
	return !opensConsole
}

// Handle adds a route for the users that have a role. The pattern is [http.ServeMux]'s.
func (a *Admin) Handle(pattern string, role Role, handler http.HandlerFunc) {
	a.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		if role == Anyone {
			handler(w, r)
			return
		}
		caller, err := a.Identify(r)
		switch {
		case err != nil:
			w.Header().Set("WWW-Authenticate", "Bearer")
			a.refuse(w, r, http.StatusUnauthorized, err)
		case caller.Role < role:
			why := fmt.Errorf("user %s has the role %s, and this needs %s", caller.Name, caller.Role, role)
			a.refuse(w, r, http.StatusForbidden, why)
		default:
			serveUser(w, r, caller, handler)
		}
	})
}

// maxBody bounds the body of any request.
const maxBody = 64 << 10

// serveUser runs a handler within the user's share of the requests. It reads the body first, so that a slow
// upload takes nothing from that share.
func serveUser(w http.ResponseWriter, r *http.Request, caller Caller, handler http.HandlerFunc) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		why := fmt.Sprintf("the body is larger than the limit of %d KiB", maxBody>>10)
		Refuse(w, http.StatusRequestEntityTooLarge, why)
		return
	}
	if err != nil {
		Refuse(w, http.StatusBadRequest, "the body is incomplete: "+err.Error())
		return
	}

	conn := connectionOf(r)
	if err := conn.beginRequest(caller.Name); err != nil {
		w.Header().Set("Retry-After", "1")
		Refuse(w, http.StatusTooManyRequests, err.Error())
		return
	}
	defer conn.endRequest()

	r = r.WithContext(context.WithValue(r.Context(), callerKey{}, caller))
	r.Body = io.NopCloser(bytes.NewReader(body))
	handler(w, r)
}

type callerKey struct{}

// CallerOf returns the user of the request that a context belongs to.
func CallerOf(ctx context.Context) Caller {
	caller, _ := ctx.Value(callerKey{}).(Caller) // A route for anyone has none.
	return caller
}

func (a *Admin) refuse(w http.ResponseWriter, r *http.Request, status int, why error) {
	// The console asks once without a token, to learn whether it needs one.
	if !errors.Is(why, errNoCredentials) {
		a.log.Warn("admin request refused", "from", r.RemoteAddr, "why", why)
	}
	// A client that is refused must not keep one of the connections.
	w.Header().Set("Connection", "close")
	Refuse(w, status, why.Error())
}
