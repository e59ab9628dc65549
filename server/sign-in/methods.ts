import type { Settings } from '../config/settings.ts';

export interface SignInButton {
  /** Completes "Sign in with …". */
  name: string;
  path: string;
  icon: string;
}

/** The methods that are on, in the order of the login page. Access has no button: it needs none. */
export function signInButtons({ google, oidc, mail }: Settings): SignInButton[] {
  const buttons = [
    google && { name: 'Google', path: '/auth/google/login', icon: 'google' },
    oidc && { name: oidc.name, path: '/auth/oidc/login', icon: 'building' },
    { name: 'Email & Password', path: '/login/password', icon: 'lock' },
    mail && { name: 'Email Link', path: '/login/email', icon: 'mail' },
  ];
  return buttons.filter((button) => button !== undefined);
}
