package subscriberfile

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/go-webauthn/webauthn/protocol/webauthncbor"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/login/securitykeys"
)

// readPAMU2F reads pam_u2f's "user:handle,key[,type,options]:…". The module heeds only a user's last line.
func (r *reader) readPAMU2F(text *source) error {
	last := newIndex()
	for number, line := range text.content() {
		if name, _, _ := bytes.Cut(line, []byte(":")); len(last.entries) <= MaxRows {
			last.set(string(name), number)
		}
	}
	for number, line := range text.content() {
		name, keys, _ := strings.Cut(string(line), ":")
		if final, ok := last.get(name); ok && final != number {
			continue
		}
		row := r.newRow()
		row.MustAddFactor = true // the module nearly always stands beside a password
		if keys == "" {          // what stands before the colon may then be anything
			row.fail(errors.New("it is not of the form user:key"))
		} else {
			row.Username = strings.TrimSpace(name)
		}
		for key := range strings.SplitSeq(keys, ":") {
			row.addPAMKey(strings.Split(strings.TrimSpace(key), ","))
		}
		if err := r.add(number, row); err != nil {
			return err
		}
	}
	return nil
}

func (r *row) addPAMKey(cells []string) {
	switch {
	case r.err != nil || len(cells) == 1 && cells[0] == "":
	case len(r.Keys) > accounts.MaxAuthenticators:
		r.fail(fmt.Errorf("it has more than %d keys", accounts.MaxAuthenticators))
	case len(cells) < 2 || len(cells) > 4:
		r.fail(errors.New("a key is not of the form handle,public-key or handle,public-key,type,options"))
	case cells[0] == "*":
		r.lose("a resident key, whose ID pam_u2f does not keep")
	case len(cells) == 2:
		r.note("pam_u2f's old keys work only if its appid was webauthn.app_id, which the default pam://HOST cannot be")
		r.Keys = append(r.Keys, securitykeys.Exported{ID: cells[0], PublicKey: cells[1], U2F: true})
	default:
		r.note("pam_u2f's keys work only if its origin was webauthn.rp_id, which the default pam://HOST cannot be")
		if len(cells) == 4 && (strings.Contains(cells[3], "+pin") || strings.Contains(cells[3], "+verification")) {
			r.note("not carried over: pam_u2f's demand for a key's PIN, so the key counts as one factor")
		}
		public, err := coseKey(cells[2], cells[1])
		r.fail(err)
		r.Keys = append(r.Keys, securitykeys.Exported{ID: cells[0], PublicKey: base64.StdEncoding.EncodeToString(public)})
	}
}

// coseKey gives the bare numbers that libfido2 keeps their labels from RFC 9053 and RFC 8230.
func coseKey(kind, encoded string) ([]byte, error) {
	const keyType, algorithm = 1, 3
	raw, err := base64.StdEncoding.DecodeString(encoded)
	switch {
	case err != nil:
		return nil, errors.New("a public key is not valid base64")
	case kind == "es256" && len(raw) == 64:
		return append([]byte{4}, raw...), nil // an uncompressed point will do
	case kind == "eddsa" && len(raw) == 32:
		return webauthncbor.Marshal(map[int]any{keyType: 1, algorithm: -8, -1: 6, -2: raw})
	case kind == "rs256" && len(raw) == 259:
		return webauthncbor.Marshal(map[int]any{keyType: 3, algorithm: -257, -1: raw[:256], -2: raw[256:]})
	}
	return nil, errors.New("a public key is not an es256, eddsa or rs256 key of the right length")
}
