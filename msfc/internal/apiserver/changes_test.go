package apiserver

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/test/check"
)

func examplePath(path string) string {
	return strings.NewReplacer("{tmgi}", "00010000F110", "{flow}", "1", "{node}", node).Replace(path)
}

// notices lists the notifications that wait for as1, as service ID, flow and event.
func (r *rig) notices() (text string) {
	for _, n := range r.outbox.Notices(as1, 100) {
		text += fmt.Sprintf("%X/%d %s; ", n.TMGI.ServiceID(), n.Flow, n.Event)
	}
	return text
}

func TestEachRouteNeedsItsRole(t *testing.T) {
	r := newRig(t, reader, administrator)
	r.activateMixedBearers()

	for _, route := range new(server).routes() {
		for _, token := range []string{"", "nobody"} {
			r.token = token
			r.call(http.StatusUnauthorized, route.method, examplePath(route.path))
		}
		r.token = reader
		if route.method != http.MethodGet || route.role == daemon.Administrator {
			check.Contains(t, r.call(http.StatusForbidden, route.method, examplePath(route.path)),
				"user watcher has the role read")
		}
	}

	check.Equal(t, "what the reader sees", r.bearerKeys(""), "100/1 101/1 101/2 102/1 103/1 ")
	check.Equal(t, "who they are", fetch[api.Status](r, "/status").User, api.User{Name: reader, Role: "read"})
	events := r.call(http.StatusOK, http.MethodGet, "/events")
	if strings.Contains(events+r.logged.String(), tokenSuffix) {
		t.Fatal("a token was shown: ", events)
	}
}

func TestAChangeNotifiesTheASAndIsLoggedWithItsAuthor(t *testing.T) {
	r := newRig(t, reader, administrator)
	r.activateMixedBearers()
	r.token = administrator

	check.Contains(t, r.call(http.StatusOK, http.MethodDelete, "/bearers/00010000F110/1"), `"peer":"as1.example.net"`)
	check.Contains(t, r.call(http.StatusOK, http.MethodDelete, "/tmgis/000101-001-01"), `"flows":[1,2]`)
	r.call(http.StatusNotFound, http.MethodDelete, "/bearers/00010000F110/1")
	r.call(http.StatusNotFound, http.MethodDelete, "/tmgis/000101-001-01")
	check.Equal(t, "bearers", r.bearerKeys(""), "102/1 103/1 ")
	check.Equal(t, "the TMGI that stays", fetch[api.TMGI](r, "/tmgis/00010000F110").Flows, []uint16{})
	check.Equal(t, "notices", r.notices(), "100/1 terminated; 101/1 terminated; 101/2 terminated; 101/0 expired; ")

	check.Contains(t, r.call(http.StatusOK, http.MethodPut, "/user-planes/127.0.0.2/drain"), `"drained":true`)
	check.Contains(t, r.call(http.StatusOK, http.MethodDelete, "/user-planes/"+node+"/drain"), `"drained":false`)
	r.call(http.StatusNotFound, http.MethodPut, "/user-planes/127.0.0.3/drain")

	r.call(http.StatusOK, http.MethodPost, "/reload")
	r.set(func() { r.report = daemon.Report{Mistakes: []string{"msfc.yaml:3: no"}} })
	check.Contains(t, r.call(http.StatusOK, http.MethodPost, "/reload"), "msfc.yaml:3: no")

	// The log's level is error, and yet it has these lines.
	check.Contains(t, r.logged.String(),
		`action="end bearer" user=chief from=127.0.0.1:`,
		`peer=as1.example.net tmgi=000100-001-01 flow=1 result=done`, `tmgi=000101-001-01 result=done`,
		`result="failed: no AS holds`, `action=drain user=chief`, `node=127.0.0.2:8805 result=done`,
		`result="failed: the file has mistakes"`)
	check.Equal(t, "events", fetch[api.Page[api.Event]](r, "/events?kind=operator&search=chief").Total, 9)
}

func TestWithoutUsersTheAuthorIsTheOwnerOfTheSocket(t *testing.T) {
	r := newRig(t)
	r.call(http.StatusOK, http.MethodPost, "/reload")
	check.Contains(t, r.logged.String(), fmt.Sprintf("user=uid:%d ", os.Geteuid()))
}

func TestNothingChangesWithoutLeadershipOrTheStore(t *testing.T) {
	r := newRig(t)
	r.activateMixedBearers()
	for _, fault := range []*error{&r.leaderErr, &r.storeErr} {
		r.set(func() {
			r.leaderErr = nil
			r.storeErr = nil
			*fault = errBroken
		})
		check.Contains(t, r.call(http.StatusServiceUnavailable, http.MethodDelete, "/bearers/00010000F110/1"),
			"it is broken")
		r.call(http.StatusServiceUnavailable, http.MethodDelete, "/tmgis/00010000F110")
		r.call(http.StatusServiceUnavailable, http.MethodGet, "/backup")
	}

	check.Equal(t, "bearers", r.bearerKeys(""), "100/1 101/1 101/2 102/1 103/1 ")
	check.Equal(t, "notices", r.notices(), "")
}

func TestABackupHasItsLengthAndDigest(t *testing.T) {
	r := newRig(t)
	request := r.request(http.MethodGet, "/backup")
	response, err := r.client.Do(request)
	check.OK(t, err)
	defer response.Body.Close()
	body := check.Must(io.ReadAll(response.Body))
	r.contract.check(request, response, body)

	sum := sha256.Sum256([]byte(strings.Repeat("state", 50_000)))
	check.Equal(t, "the body", sha256.Sum256(body), sum)
	check.Equal(t, "the length", response.ContentLength, 250_000)
	digest := "sha-256=:" + base64.StdEncoding.EncodeToString(sum[:]) + ":"
	check.Equal(t, "the digest", response.Header.Get("Content-Digest"), digest)
	check.Contains(t, r.logged.String(), "action=backup")
}
