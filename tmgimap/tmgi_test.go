package tmgimap_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/tmgimap"
)

func parse(t *testing.T, s string) tmgimap.TMGI {
	t.Helper()
	tmgi, err := tmgimap.Parse(s)
	if err != nil {
		t.Fatal(err)
	}
	return tmgi
}

func TestForms(t *testing.T) {
	cases := []struct {
		readable, hex, mcc, mnc string
		service                 uint32
	}{
		{readable: "000001-001-01", hex: "00000100F110", mcc: "001", mnc: "01", service: 1},
		{readable: "000001-001-001", hex: "000001001100", mcc: "001", mnc: "001", service: 1},
		{readable: "A1B2C3-310-410", hex: "A1B2C3130014", mcc: "310", mnc: "410", service: 0xA1B2C3},
		{readable: "FFFFFF-901-56", hex: "FFFFFF09F165", mcc: "901", mnc: "56", service: tmgimap.MaxServiceID},
	}

	for _, c := range cases {
		for _, text := range []string{c.readable, c.hex, strings.ToLower(c.readable), strings.ToLower(c.hex)} {
			got := parse(t, text)
			formsMatch := got.String() == c.readable && got.Hex() == c.hex
			partsMatch := got.ServiceID() == c.service && got.PLMN().MCC() == c.mcc && got.PLMN().MNC() == c.mnc
			if !formsMatch || !partsMatch {
				t.Errorf("Parse(%q) = %s (%s), want %+v", text, got, got.Hex(), c)
			}
		}
	}
}

func TestRefusedForms(t *testing.T) {
	malformed := []string{
		"",
		"00000100F1",
		"00000100F11000",
		"0000010AF110",
		"00000100F1F0",
		"000001000000",
		"00000100E110",
		"1-001-01",
		"000001-01-01",
		"000001-001-1",
		"000001-001-0001",
		"+00001-001-01",
		"000001-0a1-01",
		"000001-",
	}

	for _, text := range malformed {
		if got, err := tmgimap.Parse(text); err == nil {
			t.Errorf("Parse(%q) = %s, want an error", text, got)
		}
	}

	if _, err := tmgimap.New(1<<24, parse(t, "00000100F110").PLMN()); err == nil {
		t.Error("New took a 25-bit service ID")
	}
	if _, err := tmgimap.New(1, tmgimap.PLMN{}); err == nil {
		t.Error("New took the zero PLMN")
	}
}

func TestPLMNSpellings(t *testing.T) {
	spellings := map[string]string{
		"001-01": "001-01",
		"001/01": "001-01",
		"00101":  "001-01",
		"001001": "001-001",
	}

	for text, want := range spellings {
		got, err := tmgimap.ParsePLMN(text)
		if err != nil || got.String() != want {
			t.Errorf("ParsePLMN(%q) = %s, %v; want %s", text, got, err, want)
		}
	}
}

func TestJSON(t *testing.T) {
	type record struct {
		Set, Unset tmgimap.TMGI
		PLMN       tmgimap.PLMN
	}
	in := record{Set: parse(t, "00010000F110"), PLMN: parse(t, "A1B2C3130014").PLMN()}

	text, err := json.Marshal(in)
	want := `{"Set":"000100-001-01","Unset":"","PLMN":"310-410"}`
	if err != nil || string(text) != want {
		t.Fatalf("got %s, %v; want %s", text, err, want)
	}

	var out record
	err = json.Unmarshal(text, &out)
	if err != nil || out != in {
		t.Errorf("read back %v, %v", out, err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("00010000F110")
	f.Add("a1b2c3-310/410")
	f.Fuzz(func(t *testing.T, text string) {
		got, err := tmgimap.Parse(text)
		if err != nil {
			return
		}
		if !got.IsValid() || parse(t, got.String()) != got || parse(t, got.Hex()) != got {
			t.Errorf("%q read as %s, which does not read back", text, got)
		}
	})
}
