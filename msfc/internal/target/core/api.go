package core

import (
	"encoding/json"
	"net/http"
	"net/url"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// api words the operations for one kind of producer. What is not here is the same for both.
type api struct {
	nfType, tmgiService, sessionService string
	// afID is set for a NEF, and expiryURI if it can call us.
	afID, expiryURI string
}

func apiOf(o TargetOptions) api {
	if o.AFID != "" {
		return api{nfType: "NEF", tmgiService: "3gpp-mbs-tmgi", sessionService: "3gpp-mbs-session", afID: o.AFID}
	}
	return api{nfType: "MB_SMF", tmgiService: "nmbsmf-tmgi", sessionService: "nmbsmf-mbssession"}
}

// allocate also refreshes.
func (a api) allocate(r tmgiRequest) sbi.Request {
	if a.afID == "" {
		return sbi.Request{Method: http.MethodPost, Service: a.tmgiService, Path: "/tmgi", Body: r}
	}
	return sbi.Request{Method: http.MethodPost, Service: a.tmgiService, Path: "/allocate", Body: struct {
		AFID   string      `json:"afId"`
		Params tmgiRequest `json:"tmgiParams"`
		URI    string      `json:"notificationUri,omitempty"`
	}{a.afID, r, a.expiryURI}}
}

func (a api) allocated(r sbi.Response) (tmgiAnswer, error) {
	var answer struct {
		tmgiAnswer
		Info tmgiAnswer `json:"tmgiInfo"`
	}
	err := r.Decode(&answer)
	if a.afID == "" {
		return answer.tmgiAnswer, err
	}
	return answer.Info, err
}

// deallocate names one TMGI, since a core frees none of a list that has one unknown.
func (a api) deallocate(tmgi tmgiJSON) sbi.Request {
	list := []tmgiJSON{tmgi}
	if a.afID == "" {
		text, _ := json.Marshal(list) // It holds only strings.
		return sbi.Request{Method: http.MethodDelete, Service: a.tmgiService, Path: "/tmgi?tmgi-list=" + url.QueryEscape(string(text))}
	}
	return sbi.Request{Method: http.MethodPost, Service: a.tmgiService, Path: "/deallocate", Body: struct {
		AFID  string     `json:"afId"`
		TMGIs []tmgiJSON `json:"tmgis"`
	}{a.afID, list}}
}

func (a api) create(s sessionJSON) sbi.Request {
	return sbi.Request{Method: http.MethodPost, Service: a.sessionService, Path: "/mbs-sessions", Body: struct {
		AFID    string      `json:"afId,omitempty"`
		Session sessionJSON `json:"mbsSession"`
	}{a.afID, s}}
}

func (a api) subscribe(s subscriptionJSON) sbi.Request {
	return sbi.Request{Method: http.MethodPost, Service: a.sessionService, Path: "/mbs-sessions/subscriptions", Body: struct {
		AFID         string           `json:"afId,omitempty"`
		Subscription subscriptionJSON `json:"subscription"`
	}{a.afID, s}}
}
