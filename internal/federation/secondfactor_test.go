package federation_test

import (
	"testing"
	"time"

	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/store"
)

func TestFromTheDateOneFactorRedeemsNoCodeAndReadsNoUserInfo(t *testing.T) {
	a := newRig(t).addApp("app", clientChange{})
	wantCode(t, a.Accounts.Update(t.Context(), a.ada.ID, func(_ *store.Tx, s *accounts.Subscriber) error {
		s.SecondFactorDue = a.Now().Add(time.Second)
		return nil
	}), "")
	code, tokens := a.code(nil), a.tokens(nil)
	a.Advance(time.Second)
	wantCode(t, failure(a.redeem(code, "", nil)), "invalid_grant")
	wantCode(t, failure(a.info(tokens)), "invalid_token")
}
