package alarm

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/msf-gateway/msf/internal/api"
)

const maxResponseHeaderBytes = 64 << 10

// webhook is a receiver that takes one POST of JSON for each notification.
type webhook struct {
	url   *url.URL
	token string
	// tls is nil for the system's authorities.
	tls *tls.Config
}

func (w *webhook) destination() string { return w.url.String() }

// String leaves out the path too, since many services put their secret there.
func (w *webhook) String() string { return "the webhook at " + w.url.Scheme + "://" + w.url.Host }

func (w *webhook) send(ctx context.Context, n api.AlarmNotification) error {
	body, err := json.Marshal(n)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url.String(), bytes.NewReader(body))
	if err != nil {
		return withoutURL(err)
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "msfc")
	if w.token != "" {
		request.Header.Set("Authorization", "Bearer "+w.token)
	}

	// The transport takes no proxy from the environment. It keeps no connection, since alarms are rare, and
	// a firewall would forget it meanwhile.
	client := http.Client{
		Transport: &http.Transport{
			TLSClientConfig:        w.tls,
			TLSHandshakeTimeout:    sendTimeout,
			DisableKeepAlives:      true,
			MaxResponseHeaderBytes: maxResponseHeaderBytes,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	defer client.CloseIdleConnections() // This also ends a dial that has outlived its request.
	response, err := client.Do(request)
	if err != nil {
		return withoutURL(err)
	}
	defer response.Body.Close()
	return statusError(response.StatusCode)
}

func statusError(status int) error {
	name := fmt.Sprintf("%d %s", status, http.StatusText(status))
	switch {
	case status/100 == 2:
		return nil
	case status/100 == 3:
		return fmt.Errorf("it answers %s, and msfc follows no redirect; give the final URL", name)
	case status == http.StatusBadRequest,
		status == http.StatusRequestEntityTooLarge,
		status == http.StatusUnprocessableEntity:
		return fmt.Errorf("%w with %s", errRejected, name)
	}
	return fmt.Errorf("it answers %s", name)
}

func withoutURL(err error) error {
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return withURL.Err
	}
	return err
}
