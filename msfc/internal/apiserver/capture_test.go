package apiserver

import (
	"context"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3filter"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func init() {
	openapi3filter.RegisterBodyDecoder(api.CaptureContentType, openapi3filter.FileBodyDecoder)
}

// brokenFlow is one whose user plane cannot capture.
const brokenFlow = 3

// Capture gives each flow one packet, at its end.
func (f *fakes) Capture(b model.Bearer, file *pcapng.File) (func(context.Context) error, error) {
	if b.Flow == brokenFlow {
		return nil, errBroken
	}
	f.set(func() { f.captures++ })
	return func(ctx context.Context) error {
		<-ctx.Done()
		file.Write(pcapng.Packet{Data: []byte("voice")})
		f.set(func() { f.captures-- })
		return nil
	}, nil
}

func (r *rig) addFlow(to model.Bearer, sai uint16) {
	activation := voice(sai)
	activation.TMGI = to.TMGI
	r.activate(as1, activation)
}

func (r *rig) openCapture() io.ReadCloser {
	response, err := r.client.Do(r.request(http.MethodGet, "/tmgis/00010000F110/capture?duration=1h"))
	check.OK(r, err)
	r.Cleanup(func() { check.OK(r, response.Body.Close()) })
	check.Equal(r, "the status", response.StatusCode, http.StatusOK)
	return response.Body
}

func (r *rig) awaitCaptures(want int) {
	r.Helper()
	check.Eventually(r, "the captures are as wanted", func() bool { return readLocked(r.fakes, &r.captures) == want })
}

func TestACaptureTakesAllFlowsOrSaysWhyNot(t *testing.T) {
	r := newRig(t)
	first := r.activate(as1, voice(1))
	r.addFlow(first, 3)
	local := voice(3)
	local.Local = &model.LocalUserPlane{Address: netip.MustParseAddrPort("203.0.113.5:4000")}
	r.activate(as1, local)

	const path = "/tmgis/00010000F110/capture?duration=100ms"
	for query, want := range map[string]uint64{"": 2, "&flow=2": 1} {
		file := r.call(http.StatusOK, http.MethodGet, path+query)
		summary := check.Must(pcapng.Copy(io.Discard, strings.NewReader(file)))
		check.Equal(t, "the flows of "+query, summary.Packets, want)
		check.Equal(t, "the ending", summary.Ending, pcapng.Ending{})
	}
	check.Contains(t, r.call(http.StatusNotFound, http.MethodGet, path+"&flow=9"), "no bearer with flow 9")
	check.Contains(t, r.call(http.StatusNotFound, http.MethodGet, "/tmgis/00099900F110/capture"), "no AS holds")
	check.Contains(t, r.call(http.StatusConflict, http.MethodGet, "/tmgis/00010100F110/capture"), "no user plane")
	check.Contains(t, r.call(http.StatusBadRequest, http.MethodGet, "/tmgis/00010000F110/capture?duration=2h"), "1h")

	r.addFlow(first, 2)
	check.Contains(t, r.call(http.StatusServiceUnavailable, http.MethodGet, path), "flow 3: it is broken")
	check.Equal(t, "the captures that were left on", readLocked(r.fakes, &r.captures), 0)
	check.Contains(t, r.logged.String(), "action=capture", "tmgi=000100-001-01 flow=2 result=done")
}

func TestAUserGetsHalfOfTheCapturesAndTheyEndWithTheClientOrTheUser(t *testing.T) {
	r := newRig(t, reader, administrator)
	r.token = administrator
	r.activate(as1, voice(1))
	var files []io.ReadCloser
	for range maxDownloads / 2 {
		files = append(files, r.openCapture())
	}
	check.Contains(t, r.call(http.StatusTooManyRequests, http.MethodGet, "/tmgis/00010000F110/capture"), "their share")

	check.OK(t, files[0].Close())
	r.awaitCaptures(maxDownloads/2 - 1)

	check.OK(t, r.admin.Update(r.settings(reader)))
	summary := check.Must(pcapng.Copy(io.Discard, files[1]))
	want := pcapng.Ending{Why: "the user is no longer an administrator", Failed: true}
	check.Equal(t, "the ending", summary.Ending, want)
	r.awaitCaptures(0)
}
