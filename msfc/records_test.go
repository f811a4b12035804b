package msfc

import (
	"fmt"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestTheSizeOfTheRecordsTakesTheUsualUnits(t *testing.T) {
	for text, want := range map[string]int64{"512 MiB": 512 << 20, "1.5GB": 1.5e9, "2gi": 2 << 30, "2000000": 2e6} {
		check.Equal(t, text, check.Must(parseRecordsSize(text)), want)
	}
	for text, want := range map[string]string{"512": "not from 1 MB", "9 GiB": "to 8 GiB", "-1G": "not a size"} {
		_, err := parseRecordsSize(text)
		check.Contains(t, fmt.Sprint(err), want)
	}
}
