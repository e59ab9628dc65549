import Koa from 'koa';

new Koa()
  .use((ctx) => {
    ctx.status = 200;
  })
  .listen(process.env.PORT, '127.0.0.1');
