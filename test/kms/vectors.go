package kms

import (
	"encoding/hex"
	"encoding/json"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

// Vectors returns a look-up of the known answers in one section of the reference
// material, such as rfc6508_sakke. Several names give their values joined.
func Vectors(tb testing.TB, section string) func(names ...string) []byte {
	var all map[string]map[string]json.RawMessage
	check.OK(tb, json.Unmarshal(need.Shared(tb, "vectors/mikey/eccsi_sakke.json"), &all))
	return func(names ...string) (joined []byte) {
		for _, name := range names {
			var digits string
			check.OK(tb, json.Unmarshal(all[section][name], &digits))
			if len(digits)%2 == 1 {
				digits = "0" + digits
			}
			value := check.Must(hex.DecodeString(digits))
			joined = append(joined, value...)
		}
		return joined
	}
}
