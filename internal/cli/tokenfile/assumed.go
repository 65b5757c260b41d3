package tokenfile

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
)

// An Assumption is a value that neither the file nor the Options gave.
type Assumption struct {
	Parameter string `json:"parameter"`
	Value     string `json:"value"`
	// Flag is the command's flag that states the parameter, if it has one.
	Flag string `json:"flag,omitempty"`
	// Doubt is a reason to think that the value is wrong.
	Doubt string `json:"doubt,omitempty"`
}

// Assumed is an assumption, and how many of a file's usable tokens rest on it.
type Assumed struct {
	Assumption
	Tokens int `json:"tokens"`
}

// Assumed lists what the usable entries rest on, in the order of first use.
func (f File) Assumed() (all []Assumed) {
	for _, entry := range f.Entries {
		if entry.Skip != nil {
			continue
		}
		for _, a := range entry.assumed {
			i := slices.IndexFunc(all, func(known Assumed) bool { return known.Assumption == a })
			if i < 0 {
				i, all = len(all), append(all, Assumed{Assumption: a})
			}
			all[i].Tokens++
		}
	}
	return all
}

// A draft is an entry as its file gives it.
type draft struct {
	otpseed.Token
	skip error
	// counted tells a counter of 0 from none.
	counted bool
	// usual is what the format means by silence, where that is not TOTP and SHA-1.
	usual   otp.Params
	assumed []Assumption
}

// complete fills in what the entry leaves out, and notes each value that opts do not give either.
func (d *draft) complete(opts Options) {
	p, flags := d.Params, opts.Defaults
	stated := otp.Params{
		Kind: cmp.Or(p.Kind, flags.Kind), Algorithm: cmp.Or(p.Algorithm, flags.Algorithm),
		Digits: cmp.Or(p.Digits, flags.Digits), Period: cmp.Or(p.Period, flags.Period),
	}
	if !d.counted && opts.Counter != nil {
		d.Counter, d.counted = *opts.Counter, true
	}
	d.Params, d.assumed = stated, slices.Clip(d.assumed) // rows share what their file assumes
	d.Token = d.Completed(d.usual)
	assume := func(parameter, value, doubt string) {
		d.assumed = append(d.assumed, Assumption{Parameter: parameter, Value: value, Flag: "--" + parameter, Doubt: doubt})
	}
	if stated.Kind == "" {
		assume("type", string(d.Params.Kind), "")
	}
	if stated.Algorithm == "" {
		doubt := ""
		if likely := algorithmOfSize(d.Seed); likely != d.Params.Algorithm {
			doubt = fmt.Sprintf("a seed of %d bytes usually means %s", len(d.Seed), likely)
		}
		assume("algorithm", string(d.Params.Algorithm), doubt)
	}
	if stated.Digits == 0 {
		assume("digits", strconv.Itoa(d.Params.Digits), "")
	}
	if stated.Period == 0 && d.Params.Kind == otp.TOTP {
		assume("period", strconv.Itoa(d.Params.Period), "")
	}
	if !d.counted && d.Params.Kind == otp.HOTP {
		assume("counter", "0", "")
	}
}

// algorithmOfSize follows RFC 6238, whose seeds are as long as the hash's output.
func algorithmOfSize(seed []byte) otp.Algorithm {
	return cmp.Or(map[int]otp.Algorithm{32: otp.SHA256, 64: otp.SHA512}[len(seed)], otp.SHA1)
}
