// Package short reads the TMGIs of TS 24.008 10.5.6.13, which may leave out the PLMN.
package short

import (
	"errors"
	"slices"

	"github.com/msf-gateway/msf/tmgimap"
)

// TMGI reads six octets, or three that belong to the home network.
func TMGI(octets []byte, home tmgimap.PLMN) (tmgimap.TMGI, error) {
	if len(octets) != 3 {
		return tmgimap.FromBytes(octets)
	}
	if !home.IsValid() {
		return tmgimap.TMGI{}, errors.New("the TMGI has no PLMN, and no home PLMN is known")
	}
	plmn := home.Bytes()
	return tmgimap.FromBytes(slices.Concat(octets, plmn[:]))
}
