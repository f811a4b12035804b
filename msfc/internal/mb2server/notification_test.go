package mb2server

import (
	"fmt"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func TestDiagnostics(t *testing.T) {
	// The first digit is the diagnostic of a bearer that never started, and the second that of one that ran.
	for fault, want := range map[model.Fault]string{
		model.Unreachable:     "13",
		model.PathInterrupted: "23",
		model.PathLost:        "23",
		model.NoMedia:         "44",
		model.Rejected:        "55",
		model.Busy:            "66",
		"":                    "",
	} {
		var got string
		for _, event := range []model.Event{model.ActivationFailed, model.Terminated} {
			d := diagnosticOf(model.Notice{Event: event, Cause: model.ByTarget, Fault: fault})
			if d != nil {
				got += fmt.Sprint(uint32(*d))
			}
		}
		check.Equal(t, string(fault), got, want)
	}
}
