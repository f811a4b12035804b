package core

import (
	"encoding/json"
	"net/http"
	"net/url"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// api builds the requests for an MB-SMF or a NEF. What is not here is the same for both.
type api struct {
	nfType, tmgiService, sessionService string
	// afID is set for a NEF, and expiryURI for one that can call us.
	afID, expiryURI string
}

func apiOf(options TargetOptions) api {
	if options.AFID != "" {
		return api{nfType: "NEF", tmgiService: "3gpp-mbs-tmgi", sessionService: "3gpp-mbs-session", afID: options.AFID}
	}
	return api{nfType: "MB_SMF", tmgiService: "nmbsmf-tmgi", sessionService: "nmbsmf-mbssession"}
}

func (a api) isNEF() bool { return a.afID != "" }

// allocate also refreshes, if the request lists TMGIs.
func (a api) allocate(params tmgiRequest) sbi.Request {
	if !a.isNEF() {
		return sbi.Request{Method: http.MethodPost, Service: a.tmgiService, Path: "/tmgi", Body: params}
	}
	body := struct {
		AFID   string      `json:"afId"`
		Params tmgiRequest `json:"tmgiParams"`
		URI    string      `json:"notificationUri,omitempty"`
	}{AFID: a.afID, Params: params, URI: a.expiryURI}
	return sbi.Request{Method: http.MethodPost, Service: a.tmgiService, Path: "/allocate", Body: body}
}

// decodeAllocated returns what could be read of the answer, even with an error.
func (a api) decodeAllocated(response sbi.Response) (tmgiAnswer, error) {
	var answer struct {
		tmgiAnswer
		FromNEF tmgiAnswer `json:"tmgiInfo"`
	}
	err := response.Decode(&answer)
	if a.isNEF() {
		return answer.FromNEF, err
	}
	return answer.tmgiAnswer, err
}

// deallocate names one TMGI, since a core frees none of a list that has an unknown one.
func (a api) deallocate(tmgi tmgiJSON) sbi.Request {
	list := []tmgiJSON{tmgi}
	if !a.isNEF() {
		text, _ := json.Marshal(list) // It holds only strings.
		path := "/tmgi?tmgi-list=" + url.QueryEscape(string(text))
		return sbi.Request{Method: http.MethodDelete, Service: a.tmgiService, Path: path}
	}
	body := struct {
		AFID  string     `json:"afId"`
		TMGIs []tmgiJSON `json:"tmgis"`
	}{AFID: a.afID, TMGIs: list}
	return sbi.Request{Method: http.MethodPost, Service: a.tmgiService, Path: "/deallocate", Body: body}
}

func (a api) create(session sessionJSON) sbi.Request {
	body := struct {
		AFID    string      `json:"afId,omitempty"`
		Session sessionJSON `json:"mbsSession"`
	}{AFID: a.afID, Session: session}
	return sbi.Request{Method: http.MethodPost, Service: a.sessionService, Path: "/mbs-sessions", Body: body}
}

func (a api) subscribe(subscription subscriptionJSON) sbi.Request {
	const path = "/mbs-sessions/subscriptions"
	body := struct {
		AFID         string           `json:"afId,omitempty"`
		Subscription subscriptionJSON `json:"subscription"`
	}{AFID: a.afID, Subscription: subscription}
	return sbi.Request{Method: http.MethodPost, Service: a.sessionService, Path: path, Body: body}
}
