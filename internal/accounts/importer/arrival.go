package importer

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/keyward/keyward/authenticators"
	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/hsm"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/ident"
	"github.com/keyward/keyward/internal/login/kinds"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
	"github.com/keyward/keyward/internal/refusal"
)

// An arrival is a person whose authenticators have been read.
type arrival struct {
	Person
	Options
	items []*item
}

// An item is an authenticator on its way in.
type item struct {
	accounts.Authenticator
	// mark recognises it in a later import.
	mark []byte
	// formerMark is what format 1 recognised a password by, which a rename changes.
	formerMark []byte
	// secret is a seed, or the digest of a password that was hashed as old says.
	secret hsm.Secret
	old    password.Legacy
}

func (a *arrival) wipe() {
	for _, it := range a.items {
		it.secret.Wipe()
	}
}

func (a *arrival) unless(err error) (*arrival, error) {
	if err != nil {
		return nil, err
	}
	return a, nil
}

// read makes the checks that need no record.
func (im *Importer) read(a *arrival) error {
	a.Username = strings.TrimSpace(a.Username)
	if err := cmp.Or(accounts.CheckLine("username", a.Username, accounts.MaxName), a.checkEntry()); err != nil {
		return err
	}
	if a.Shut == "" && !a.Until.IsZero() && !im.core.Now().Before(a.Until) {
		a.Shut = accounts.ShutExpired
	}
	if a.Shut != "" {
		// Nothing else is taken from such a row, so nothing else can keep it from shutting the account.
		a.Person = Person{Username: a.Username, Entry: a.Entry, EntryCreated: a.EntryCreated, Shut: a.Shut}
		return a.Shut.Check()
	}
	if err := cmp.Or(a.Attributes.Check(), checkNameIDs(a.NameIDs)); err != nil {
		return err
	}
	if n := len(a.OTP) + len(a.Keys); n > accounts.MaxAuthenticators {
		return refusal.BadRequest("there are %d authenticators, over the limit of %d", n, accounts.MaxAuthenticators)
	}
	add := func(it *item, identity string) {
		it.ID, it.State = ident.New(), accounts.Active
		it.mark = []byte(im.core.Store.Blind("imported "+string(it.Method), identity))
		if !slices.ContainsFunc(a.items, func(other *item) bool { return slices.Equal(other.mark, it.mark) }) {
			a.items = append(a.items, it)
		}
	}
	if a.PasswordHash != "" {
		old, digest, err := password.ParseLegacy(a.PasswordHash)
		if err != nil {
			return refusal.BadRequest("%s", err)
		}
		// The mark leaves out the digest, or it would allow guessing without the device.
		it, identity := &item{secret: digest, old: old}, fmt.Sprintf("%s %x", old.Scheme, old.Salt)
		it.Method = authenticators.Password
		it.formerMark = []byte(im.core.Store.Blind("imported "+string(it.Method), accounts.FoldUsername(a.Username)+" "+identity))
		if a.MustChangePassword {
			it.Exposure = temporary()
		}
		add(it, identity)
	}
	for _, uri := range a.OTP {
		token, err := otpseed.ReadApp(uri)
		if err != nil {
			return refusal.BadRequest("the OTP authenticator cannot be used: %s", err)
		}
		stored, sum := &accounts.OTP{Params: token.Params, State: token.State(), ShortSeed: token.ShortSeed()}, sha256.Sum256(token.Seed)
		add(&item{Authenticator: accounts.Authenticator{Method: authenticators.OTP, OTP: stored}, secret: token.Seed}, string(sum[:]))
	}
	for _, key := range a.Keys {
		credential, err := im.keys.Credential(key)
		if err == nil && key.Name != "" {
			err = accounts.CheckLine("the key's name", key.Name, accounts.MaxName)
		}
		if err != nil {
			return err
		}
		stored := &accounts.WebAuthn{Credential: credential, Imported: true}
		add(&item{Authenticator: accounts.Authenticator{Method: authenticators.WebAuthn, Name: key.Name, WebAuthn: stored}}, string(credential.ID))
	}
	return nil
}

func temporary() accounts.Exposure { return accounts.Exposure{Compromised: true, OnlyWeak: true} }

func (it *item) among(marks [][]byte) bool {
	return slices.ContainsFunc(marks, func(mark []byte) bool { return slices.Equal(mark, it.mark) || slices.Equal(mark, it.formerMark) })
}

// checkEntry drops an identifier as short as a row's number, which another source would use for someone else.
func (a *arrival) checkEntry() error {
	const unique = 16
	if len(a.Entry) < unique && !a.follow() {
		a.Entry = ""
		return nil
	}
	if len(a.Entry) < unique {
		return refusal.BadRequest("entry must be an identifier of at least %d characters", unique)
	}
	return accounts.CheckLine("entry", a.Entry, accounts.MaxName)
}

func checkNameIDs(nameIDs map[string]string) error {
	if len(nameIDs) > MaxNameIDs {
		return refusal.BadRequest("there are %d NameIDs: import at most %d at a time", len(nameIDs), MaxNameIDs)
	}
	for party, nameID := range nameIDs {
		err := cmp.Or(accounts.CheckLine("a NameID's relying party", party, maxEntityID), accounts.CheckLine("a NameID", nameID, maxNameID))
		if err != nil {
			return err
		}
		if party != strings.TrimSpace(party) || nameID != strings.TrimSpace(nameID) {
			return refusal.BadRequest("a NameID or its relying party starts or ends with a space")
		}
	}
	return nil
}

// protect puts an item's secret under the device's keys.
func (im *Importer) protect(ctx context.Context, it *item) (err error) {
	switch it.Kind().Type {
	case kinds.MemorisedSecret:
		it.Password, it.Pepper, err = im.passwords.Import(ctx, it.old, it.secret)
	case kinds.OTPDevice:
		seed, err := im.core.Keys.WrapSeed(ctx, it.OTP.Params.Algorithm.Hash(), it.secret)
		it.Seed = &seed
		return err
	case kinds.Unknown, kinds.LookupSecret, kinds.OutOfBand, kinds.Cryptographic:
	}
	return err
}
